"""What kernel CCA and deep CCA share: each is a ridge CCA between two feature maps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ncca_scale.baselines._feature_cca import FeatureSource, feature_cca
from ncca_scale.baselines._features import Projection
from ncca_scale.baselines._pairs import Pairs
from ncca_scale.estimators import settings
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.methods import doubts
from ncca_scale.methods.base import LETTERS, FitContext, Learned
from ncca_scale.model import Model
from ncca_scale.runtime.plan import Problem
from ncca_scale.storage.blocks import Block
from ncca_scale.views import View


class FeatureEstimator(TwoViewEstimator):
    ridge: Any

    def _check_settings(self) -> None:
        super()._check_settings()
        self._ridges()

    def _ridges(self) -> tuple[float, float]:
        return settings.pair("ridge", self.ridge, settings.number)

    def _problem(self, views: Sequence[View]) -> Problem:
        problem = super()._problem(views)
        dims = [view.dims for view in problem.views]
        return replace(problem, extra=tuple(self._task_bytes(problem.n_rows, dims).items()))

    def _task_bytes(self, n_rows: int, dims: Sequence[int]) -> dict[str, int]:
        """Return what one task holds in each of the method's own stages."""
        raise NotImplementedError

    def _project(self, fit: FitContext, pairs: Pairs, sources: Sequence[FeatureSource]) -> Learned:
        values, urls = feature_cca(fit.job, pairs, sources, self._ridges(), int(self.n_components))
        doubts.check_rank(fit.job, values > 0)
        views = {letter: Block(url).read_all() for letter, url in zip(LETTERS, urls, strict=True)}
        arrays = {f"{v}/features/{name}": a for v in views for name, a in views[v].items()}
        return Learned(values, {**arrays})

    def _extension(self, model: Model, letter: str) -> Callable[[np.ndarray], np.ndarray]:
        prefix = f"{letter}/features/"
        names = [name for name in model.arrays.contents if name.startswith(prefix)]
        return Projection({name.removeprefix(prefix): model.arrays.read(name) for name in names})
