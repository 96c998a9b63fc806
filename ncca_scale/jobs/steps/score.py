"""Correlating the two embeddings of paired rows."""

from dataclasses import dataclass
from typing import Any

from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.steps.base import JobSettings, Step
from ncca_scale.runtime.options import PathText


@dataclass(frozen=True)
class Score(Step):
    x: PathText
    y: PathText

    def check(self, shared: JobSettings) -> None:
        check_inputs({"View x": self.x, "View y": self.y})

    def run(self, shared: JobSettings) -> dict[str, Any]:
        correlations = shared.load().correlations(self.x, self.y)
        return {"score": float(correlations.sum()), "correlations": correlations.tolist()}
