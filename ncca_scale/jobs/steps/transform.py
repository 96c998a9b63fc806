"""Embedding one input."""

# ruff: noqa: RUF009 (`option` returns a field)

from dataclasses import MISSING, dataclass
from typing import Any

from ncca_scale.jobs.steps.base import Writing, confounds_option, groups_option, view_option
from ncca_scale.runtime.options import PathText, argument, option


@dataclass(frozen=True, kw_only=True)
class Transform(Writing):
    input: PathText = argument("INPUT", "the rows to embed")
    out: PathText = option(MISSING, "OUT", "ends in .zarr, .npy, .nc, .parquet, .csv or .tsv")
    view: str | int = view_option("INPUT's view")
    confounds: str | None = confounds_option()
    groups: str | None = groups_option()

    result = "embedding"

    def inputs(self) -> dict[str, str]:
        return {f"View {self.view}": self.input}

    def write(self, model: Any, **where: Any) -> None:
        how = {"view": self.view, "confounds": self.confounds, "groups": self.groups}
        model.transform_to(self.input, **how, **where)
