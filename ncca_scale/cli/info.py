"""``ncca-scale info``"""

import argparse
from typing import Any

from ncca_scale.cli import options
from ncca_scale.cli.printing import print_fields, print_json, print_table, print_verdict, size_of

_SUMMARY = (
    *("held_out", "summary"),
    *("method", "id", "package_version", "n_rows", "n_components", "singular_values"),
    *("noise_floor", "n_significant", "recall", "residual", "converged", "balance_error"),
)


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "info", "describe a model and its fit", run)
    parser.add_argument("model", metavar="MODEL", help="a fitted model")
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from ncca_scale.model import read_model

    info = read_model(args.model).info
    if args.json:
        print_json(info)
        return
    fields = {name: info.get(name) for name in _SUMMARY}
    fields |= {name: info.get("tuning", {}).get(name) for name in ("winner", "margin")}
    fields |= {"pairing": info.get("pairing"), "compacted": _compacted(info.get("compacted"))}
    fields["confounds"] = [term["name"] for term in info.get("confounds", ())] or None
    fields["pairs added"] = [update["n_rows"] for update in info.get("updates", ())] or None
    for letter, view in info["views"].items():
        fields[f"view {letter}"] = f"{view['n_columns']} columns, reduced to {view['dims']}"
    for letter, search in info.get("search", {}).items():
        fields[f"search {letter}"] = f"{search['method']}: {search['reason']}"
    print_verdict(info)
    print_fields(fields)
    print("\nsettings")
    print_fields({f"  {name}": value for name, value in info["settings"].items()})
    print()
    print_table(
        ("stage", "seconds", "tasks", "peak memory"),
        (
            (name, f"{stage['seconds']:.1f}", stage["tasks"], size_of(stage["peak_memory"]))
            for name, stage in info["stages"].items()
        ),
    )
    for warning in info["warnings"]:
        print(f"\nwarning: {warning}")


def _compacted(record: dict[str, Any] | None) -> dict[str, Any] | None:
    return record and {
        name: record[name] for name in ("bytes", "agreement", "kept") if name in record
    }
