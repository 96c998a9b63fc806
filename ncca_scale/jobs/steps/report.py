"""Describing a model in one HTML page."""

from dataclasses import dataclass
from typing import Any

from ncca_scale import storage
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.steps.base import JobSettings, Step
from ncca_scale.runtime.options import PathText


@dataclass(frozen=True)
class Report(Step):
    out: PathText
    x: PathText | None = None
    y: PathText | None = None
    labels: PathText | None = None
    confounds: str | None = None

    def check(self, shared: JobSettings) -> None:
        from ncca_scale.evaluation.report import check_report

        check_inputs({"View x": self.x, "View y": self.y, "The labels file": self.labels})
        check_report(self.out, self.x, self.y, shared.overwrite)

    def run(self, shared: JobSettings) -> dict[str, Any]:
        from ncca_scale.evaluation import write_report

        views = {"X": self.x, "Y": self.y, "labels": self.labels, "confounds": self.confounds}
        write_report(shared.load(), self.out, **views, overwrite=shared.overwrite)
        return {"report": storage.redact(self.out)}
