"""A model's stored verdict, as rows of a table and in words."""

from collections.abc import Mapping
from typing import Any

COLUMNS = "correlation", "low", "high", "p_value", "repeats"
_KEPT_TOGETHER = {
    "rows": "",
    "copies": ", with copies kept together",
    "groups": ", with groups kept whole",
    "runs": ", in runs of a series with a gap of {gap} rows",
}

Info = Mapping[str, Any]


def why_no_summary(info: Info) -> str:
    if info["settings"].get("check") is False:
        reason = "It was fitted with check=False. Fit it again with check=True"
    elif "chains" not in info or "held_out" in info or "compacted" in info or "updates" in info:
        reason = "It was fitted by an earlier version, in an older format. Fit it again"
    else:
        reason = "Too few of its samples have every view. Fit fewer views"
    return f"This model has no summary. {reason} to get one."


def text_rows(summary: Info) -> list[list[str]]:
    """Return a row of cells for each component, starting with its number."""
    formats = "{:.3f}", "{:.3f}", "{:.3f}", "{:.2g}", "{}"
    rows = enumerate(zip(*(summary[name] for name in COLUMNS), strict=True), 1)
    return [
        [
            str(number),
            *("-" if v is None else f.format(v) for f, v in zip(formats, row, strict=True)),
        ]
        for number, row in rows
    ]


def method_note(info: Info) -> str:
    """Say how the figures were found, or why there are none."""
    held = info.get("held_out") or info.get("compacted", {}).get("full_held_out")
    if unsupported := info["summary"]["unsupported"]:
        return f"The data cannot support a verdict. {unsupported}"
    count, *again = held["folds"]
    folds = f"{count} folds" + " drawn twice" * len(again) if count > 1 else "one fold"
    together = _KEPT_TOGETHER[held["split"]].format(gap=held["gap"])
    adjusted = "the number of components" + " and the search" * ("tuning" in info)
    note = (
        f"From {held['n_rows']:,} pairs held out in {folds}{together}. The limits are 95%, and p "
        f"is adjusted for {adjusted}."
    )
    is_revised = "compacted" in info or "updates" in info
    return note + " The figures are the fit's, before any update or compaction." * is_revised
