"""Writing a view's map as ONNX."""

# ruff: noqa: RUF009 (`option` returns a field)

from dataclasses import MISSING, dataclass
from typing import Any, Literal

from ncca_scale import storage
from ncca_scale.jobs.steps.base import JobSettings, Step, view_option
from ncca_scale.runtime.options import PathText, option


@dataclass(frozen=True, kw_only=True)
class Export(Step):
    out: PathText = option(MISSING, "OUT", "ends in .onnx")
    view: str | int = view_option("the view to export")
    dtype: Literal["float32", "float64"] = option(
        "float32", None, "of the exported model's input (default: float32)"
    )

    needs_cluster = False

    def check(self, shared: JobSettings) -> None:
        from ncca_scale.exporting.model import check_export

        check_export(self.out, shared.overwrite)

    def run(self, shared: JobSettings) -> dict[str, Any]:
        shared.load().export(self.out, view=self.view, dtype=self.dtype, overwrite=shared.overwrite)
        return {"export": storage.redact(self.out)}
