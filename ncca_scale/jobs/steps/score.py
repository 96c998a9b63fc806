"""Correlating the embeddings of paired rows."""

from dataclasses import dataclass
from typing import Any

from ncca_scale.jobs.steps.base import JobSettings, OnViews


@dataclass(frozen=True, kw_only=True)
class Score(OnViews):
    def run(self, shared: JobSettings) -> dict[str, Any]:
        model = shared.load()
        correlations = model.correlations(*self.for_model(model), confounds=self.confounds)
        return {"score": float(correlations.sum()), "correlations": correlations.tolist()}
