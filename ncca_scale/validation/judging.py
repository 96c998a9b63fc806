"""From a finished fit to all that its model says of how well it does."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Fit, FitSpec, Learned, Views
from ncca_scale.fitting.inputs import Inputs
from ncca_scale.fitting.reducing import as_view
from ncca_scale.folds.split import Fold, Split
from ncca_scale.linalg.panel import Panel, Tall
from ncca_scale.methods.inference import SelectionBias, rows_of
from ncca_scale.runtime.job import Job
from ncca_scale.validation.artefacts import check_artefacts
from ncca_scale.validation.cross_fitting import CrossFit, cross_fit
from ncca_scale.validation.verdict import (
    doubts,
    no_verdict,
    unrelated_views,
    verdict,
    with_signs_of,
)
from ncca_scale.views import take_rows
from ncca_scale.views.base import View


@dataclass(frozen=True)
class Tuned:
    """What a search for settings leaves for the model and its verdict.

    ``cross`` is the winner's result on a fold that no choice rests on, if there is one.
    """

    info: dict[str, Any] = field(default_factory=dict)
    bias: SelectionBias = field(default_factory=SelectionBias)
    cross: CrossFit | None = None


@dataclass(frozen=True)
class Judge:
    """``folds`` are each repeat's."""

    spec: FitSpec
    inputs: Inputs
    split: Split
    folds: Sequence[Sequence[Fold]]
    search: Tuned

    def __call__(
        self, fit: Fit, learned: Learned, embeddings: Sequence[Panel], rotation: np.ndarray
    ) -> dict[str, Any]:
        """``embeddings`` are the training rows', before the model's ``rotation``."""
        own = self._paired(embeddings)
        try:
            cross = self.search.cross or cross_fit(
                fit, self.spec, self.inputs.views, learned, self.folds
            )
        except InputError as error:
            info = no_verdict(fit.n_components, f"Not every fold could be held out. {error}")
        else:
            is_aligned = np.count_nonzero(rotation) > len(rotation)
            cross = _with_signs(fit.job, cross, own) if is_aligned or cross.is_pooled else cross
            info = verdict(cross, self.split, self.search.bias, rotation if is_aligned else None)
            for at in unrelated_views(cross, self.split) if info["n_significant"] else ():
                fit.job.warn(
                    f"View {[*self.inputs.views][at]} is at chance with the other views on every "
                    "component. The summary is a mean over all pairs of views: leave this one out."
                )
        for doubt in doubts(info, fit.n_rows, tuned=bool(self.search.info)):
            fit.job.warn(doubt)
        rotated = self._paired([each @ rotation for each in embeddings])
        correlations = np.nan_to_num(np.array(info["summary"]["correlation"], float), nan=1)
        info["summary"]["repeats"] = check_artefacts(
            fit.job, self.inputs.views, rotated, correlations, self.inputs.groups, fit.seed
        )
        return info

    def _paired(self, embeddings: Sequence[Tall]) -> list[View]:
        views: Views = dict(zip(self.inputs.views, map(as_view, embeddings), strict=True))
        return [*(self.inputs.samples.leading_of(views) if self.inputs.samples else views).values()]


def _with_signs(job: Job, cross: CrossFit, embeddings: Sequence[View]) -> CrossFit:
    rows = np.unique(np.concatenate([*map(rows_of, cross.repeats)]))
    own = job.map(partial(take_rows, sorted_indices=rows), embeddings)
    leading = [each[:, : cross.linear[0].embeddings[0].shape[1]] for each in own]
    [linear] = with_signs_of([cross.linear], rows, leading)
    return replace(cross, repeats=with_signs_of(cross.repeats, rows, own), linear=linear)
