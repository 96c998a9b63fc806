"""Correlating the embeddings of paired rows."""

from dataclasses import dataclass
from typing import Any

from ncca_scale.jobs.steps.base import JobSettings, OnViews, groups_option


@dataclass(frozen=True, kw_only=True)
class Score(OnViews):
    groups: str | None = groups_option()

    def run(self, shared: JobSettings) -> dict[str, Any]:
        model = shared.load()
        how = {"confounds": self.confounds, "groups": self.groups}
        correlations = model.correlations(*self.for_model(model), **how)
        return {"score": float(correlations.sum()), "correlations": correlations.tolist()}
