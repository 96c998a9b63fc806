"""Embedding one input."""

from dataclasses import dataclass
from typing import Any, Literal

from ncca_scale import storage
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.steps.base import JobSettings, Step
from ncca_scale.runtime.options import PathText


@dataclass(frozen=True)
class Transform(Step):
    input: PathText
    out: PathText
    view: Literal["x", "y"] = "x"

    def check(self, shared: JobSettings) -> None:
        from ncca_scale.outputs import check_output

        check_inputs({f"View {self.view}": self.input})
        check_output(self.out, shared.overwrite, [self.input, shared.model])

    def run(self, shared: JobSettings) -> dict[str, Any]:
        with shared.scratch_for(self.out) as work_dir:
            model = shared.load(work_dir)
            model.transform_to(self.input, self.out, view=self.view, overwrite=shared.overwrite)
        return {"embedding": storage.redact(self.out)}
