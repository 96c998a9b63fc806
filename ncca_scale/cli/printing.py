"""Results on standard output."""

import json
from collections.abc import Iterable, Mapping, Sequence
from textwrap import fill
from typing import Any


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, default=lambda value: value.tolist()))


def print_verdict(info: Mapping[str, Any]) -> None:
    """Print a model's summary, or why it has none."""
    from ncca_scale.validation.summary import COLUMNS, method_note, text_rows, why_no_summary

    if "summary" in info:
        print_table(("component", *COLUMNS), text_rows(info["summary"]))
    print(fill(method_note(info) if "summary" in info else why_no_summary(info), 100), end="\n\n")


def print_fields(fields: Mapping[str, Any]) -> None:
    """Print one name and value a line, leaving out the values that are None."""
    if held := fields.get("held_out"):
        fields = {**_held_out(held), **fields}
    hidden = ["held_out"]
    if summary := _verdict_in(fields):
        hidden += ["summary", *["n_significant"] * bool(summary["unsupported"])]
    fields = {name: value for name, value in fields.items() if name not in hidden}
    width = max(map(len, fields), default=0)
    for name, value in fields.items():
        if value is not None:
            print(f"{name:<{width}}  {text_of(value)}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [list(header), *([text_of(cell) for cell in row] for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        print(name.ljust(first), *map(str.rjust, cells, widths), sep="  ")


def text_of(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={text_of(part)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(text_of, value))
    return str(value)


def size_of(count: float) -> str:
    from dask.utils import format_bytes

    return format_bytes(int(count))


def _held_out(held: Mapping[str, Any]) -> dict[str, str]:
    def line(total: float, each: Sequence[float]) -> str:
        return f"{total:.3f} in all:  " + " ".join(f"{value:.2f}" for value in each)

    return {
        "held-out correlation": line(held["total"], held["correlations"]),
        "  of linear CCA": line(held["linear_total"], held["linear"]),
    }


def _verdict_in(fields: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """A batch's ``summary`` is a line of text."""
    return summary if isinstance(summary := fields.get("summary"), Mapping) else None


def print_step(result: Mapping[str, Any]) -> None:
    """Print what a job file's step gives, without the candidates that only ``--json`` has."""
    if summary := _verdict_in(result):
        from ncca_scale.validation.summary import COLUMNS, text_rows

        print_table(("  component", *COLUMNS), ([f"  {n}", *row] for n, *row in text_rows(summary)))
    left_out = ["cv_results", *["summary"] * bool(summary)]
    print_fields({f"  {key}": value for key, value in result.items() if key not in left_out})
