"""A fit as plain values: what an estimator hands over, and what a method gets and gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ncca_scale.linalg.panel import Panel
from ncca_scale.methods.coupling import Coupling
from ncca_scale.model import Model
from ncca_scale.model.arrays import Contents
from ncca_scale.reduce.pca import Reduction
from ncca_scale.reduce.projecting import Reduced
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan
from ncca_scale.runtime.problem import Problem
from ncca_scale.stages.base import Stage
from ncca_scale.stages.normalize import Normalizer
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions, View
from ncca_scale.views.selection import Keep

Views = Mapping[str, View]


@dataclass(frozen=True)
class Wide:
    """Reduce the views together, to ``count`` ridge variates of all their columns, not by PCA.

    A ridge of None follows from the view's shape. With ``if_needed``, views that PCA can keep
    whole are left to it.
    """

    ridges: Sequence[float | None]
    count: int
    if_needed: bool = False


@dataclass(frozen=True)
class WideFit:
    """What a `Wide` reduction was made from, and the correlations and ridges that it found."""

    settings: Wide
    views: Mapping[str, View]
    reductions: Sequence[Reduction]
    values: np.ndarray
    ridges: Sequence[float]


@dataclass(frozen=True)
class Fit:
    """A fit under way: its reduced views, cut by ``plan.partition``, and rows that have no pair."""

    job: Job
    plan: Plan
    seed: int
    views: Mapping[str, Reduced]
    unpaired: Mapping[str, Panel] = field(default_factory=dict)
    wide: WideFit | None = None
    normalizers: Mapping[str, Normalizer] = field(default_factory=dict)
    sampling_weights: View | None = None
    """See `View.sampling_weights`."""
    confounded: Mapping[str, Reduced] = field(default_factory=dict)
    """The views before the removal of their ``designs``, which every fold learns again."""
    designs: Views = field(default_factory=dict)
    held_out: Keep | None = None
    """A few pairs. A method that has a short cut also learns `Learned.without` them."""

    @property
    def folder(self) -> str:
        return self.job.workspace

    def at(self, folder: str) -> "Fit":
        return replace(self, job=self.job.at(folder))

    def on(self, job: Job) -> "Fit":
        """Return the fit for another job to go on with: a trial, or that of a task."""
        return replace(self, job=job.at(self.folder))

    @property
    def n_rows(self) -> int:
        return self.plan.problem.n_rows

    @property
    def n_components(self) -> int:
        return self.plan.problem.n_components

    @property
    def rows(self) -> list[Panel]:
        return [view.rows for view in self.views.values()]


@dataclass(frozen=True)
class Learned:
    """A method's part of a model.

    Attributes
    ----------
    values : the singular values, largest first.
    stages : by view, what follows its reducer in the model's chain.
    info : JSON values, merged into the model's own.
    embeddings : by view, the training rows' embedding in their original order. Where there is
        none, the stages are applied to the reduced rows.
    arrays : what else the model keeps, by name.
    without : what the method would have learned without the fit's ``held_out`` pairs.
    coupling : S, if its graphs have not seen the pairing, and so serve a shuffled one too.
    """

    values: np.ndarray
    stages: Mapping[str, tuple[Stage, ...]]
    info: dict[str, Any] = field(default_factory=dict)
    embeddings: dict[str, Panel] = field(default_factory=dict)
    arrays: Contents = field(default_factory=dict)
    without: "Learned | None" = None
    coupling: Coupling | None = None


class Method:
    """A method with its checked settings."""

    def needs(self, problem: Problem) -> Problem:
        """Add what the method holds to what the views do, for the memory plan."""
        return problem

    def learn(self, fit: Fit) -> Learned:
        raise NotImplementedError

    def for_scoring(self) -> "Method":
        """Return the method as folds and shuffles run it, whose results are only measured."""
        return self


@dataclass(frozen=True)
class FitSpec:
    """``name`` and ``settings`` go into the model; ``block_rows`` overrides the plan's."""

    name: str
    settings: dict[str, Any]
    method: Method
    n_components: int
    reductions: Sequence[Reduction]
    seed: int
    read_options: ReadOptions
    work_dir: PathLike | None = None
    block_rows: int | None = None
    normalize: Sequence[str | None] = ()
    wide: Wide | None = None
    check: bool = False
    significance: bool = False
    lags: Sequence[Sequence[int] | None] = ()
    column_weights: Sequence[Any] = ()


@dataclass(frozen=True)
class FitArguments:
    """What `fit` was given. ``sources`` and ``unpaired`` are by view."""

    sources: Mapping[str, Any]
    unpaired: Mapping[str, Any] = field(default_factory=dict)
    align_to: Model | None = None
    out: PathLike | None = None
    overwrite: bool = False
    groups: Any = None
    confounds: Any = None
    incomplete: bool = False
    """Whether a sample may lack some views."""
    tuning: Any = None
    """JSON values that say how the settings are to be chosen."""
    resumable: bool = True
