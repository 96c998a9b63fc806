"""Taking confounds out of reduced rows, by regression on their design."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.linalg.panel import Panel, name_for, store
from ncca_scale.methods.cca import ridge_cca, side_by_side, variances_along
from ncca_scale.reduce.axes import principal_axes
from ncca_scale.reduce.moments import Moments, moments_of, summed
from ncca_scale.reduce.projecting import Reduced, save_reducer
from ncca_scale.runtime.job import Job
from ncca_scale.views import View

_STEP_ROWS = 2048
_ROUNDING = 1e-9  # As a share of a variance: the reduced rows are float32.
_RIDGE = 1e-3


@dataclass(frozen=True)
class Removal:
    """Takes reduced rows to ``rows @ matrix - design @ effects``."""

    matrix: np.ndarray
    effects: np.ndarray

    def applied(self, job: Job, folder: str, rows: Panel, design: View) -> Panel:
        return store(job, folder, partial(self._block, rows, design), rows.partition)

    def _block(self, rows: Panel, design: View, index: int) -> np.ndarray:
        steps = _steps([rows], design, index)
        parts = (own @ self.matrix - theirs @ self.effects for own, theirs in steps)
        return np.concatenate([part.astype(np.float32) for part in parts])


def components_without(job: Job, name: str, view: Reduced, design: View) -> tuple[Reduced, Removal]:
    """Return the principal components of what the confounds leave of a view."""
    left = _Regression.of(job, {name: view}, design)
    kept = left.covariance.diagonal() > _ROUNDING * left.before.diagonal()
    values, vectors = principal_axes(left.covariance * np.outer(kept, kept), _ROUNDING)
    return left.mapped(0, view, vectors / np.sqrt(values.sum()))


def variates_without(
    job: Job, views: Mapping[str, Reduced], design: View, most: int
) -> tuple[dict[str, Reduced], np.ndarray]:
    """Return the canonical variates of what they leave, and their correlations."""
    left, dims = _Regression.of(job, views, design), [view.dims for view in views.values()]
    values, directions = ridge_cca(left.covariance, dims, [_RIDGE] * len(dims), most)
    result = {}
    for at, (name, view) in enumerate(views.items()):
        variances = variances_along(directions[at], left.covariance[left.parts[at], left.parts[at]])
        matrix = directions[at] / np.sqrt(len(values) * variances.clip(1e-30))
        result[name] = left.mapped(at, view, matrix)[0]
    return result, values.clip(0, 1)


@dataclass(frozen=True)
class _Regression:
    """Of views side by side, each in one of ``parts``. ``covariance`` is the residuals'."""

    job: Job
    design: View
    parts: Sequence[slice]
    before: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, job: Job, views: Mapping[str, Reduced], design: View) -> "_Regression":
        rows = [view.rows for view in views.values()]
        job = job.at(job.folder(f"confounds-{name_for(rows)}"))
        measure = partial(_moments, rows, design)
        joint = summed(job, "moments", measure, rows[0].partition.blocks).covariance
        parts = side_by_side([view.dims for view in views.values()])
        own, theirs = slice(parts[-1].stop), slice(parts[-1].stop, None)
        slopes = np.linalg.pinv(joint[theirs, theirs], 1e-10, hermitian=True) @ joint[theirs, own]
        left = joint[own, own] - joint[own, theirs] @ slopes
        for name, part in zip(views, parts, strict=True):
            if np.linalg.eigvalsh(left[part, part])[-1] <= _ROUNDING:
                raise InputError(
                    f"The confounds explain all of view {name}, so nothing is left to correlate. "
                    "Check that they are not its own columns."
                )
        return cls(job, design, parts, joint[own, own], slopes, left)

    def mapped(self, at: int, view: Reduced, matrix: np.ndarray) -> tuple[Reduced, Removal]:
        old, own, url = view.reducer, self.parts[at], f"{self.job.workspace}/reducer-{at}"
        removal = Removal(matrix, self.slopes[:, own] @ matrix)
        new = replace(old, projection=old.projection @ matrix, removal=removal.effects)
        assert old.scales is not None
        save_reducer(new.measured(old.scales, matrix.T @ self.before[own, own] @ matrix), url)
        rows = removal.applied(self.job, self.job.folder(f"rows-{at}"), view.rows, self.design)
        return Reduced(rows, matrix.shape[1], url), removal


def _steps(views: Sequence[Panel], design: View, index: int) -> Iterator[list[np.ndarray]]:
    blocks, (first, last) = [each.block(index) for each in views], views[0].partition.span(index)
    for start in range(0, last - first, _STEP_ROWS):
        theirs = design.read(first + start, min(last, first + start + _STEP_ROWS))
        yield [*(block[start : start + _STEP_ROWS] for block in blocks), theirs]


def _moments(views: Sequence[Panel], design: View, index: int) -> Moments:
    return moments_of(map(np.hstack, _steps(views, design, index)))
