"""Taking confounds out of reduced rows, by regression on their design."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.linalg.panel import Panel, store
from ncca_scale.methods.cca import whitener
from ncca_scale.methods.kernel_cca import leading_of_blocks
from ncca_scale.reduce.axes import principal_axes
from ncca_scale.reduce.moments import Moments, moments_of, summed
from ncca_scale.reduce.pca import Reduced
from ncca_scale.runtime.job import Job
from ncca_scale.views import View

_STEP_ROWS = 2048
_ROUNDING = 1e-9  # As a share of a variance: the reduced rows are float32.
_RIDGE = 1e-3

Views = Mapping[str, Reduced]


def components_without(job: Job, views: Views, design: View) -> dict[str, Reduced]:
    """Return the principal components of what the confounds leave of each view."""
    left, matrices = _Regression.of(job, views, design), []
    for own in left.parts:
        covariance, before = left.covariance[own, own], left.before.diagonal()[own]
        kept = covariance.diagonal() > _ROUNDING * before
        values, vectors = principal_axes(covariance * np.outer(kept, kept), _ROUNDING)
        matrices.append(vectors / np.sqrt(values.sum()))
    return left.mapped(matrices)


def variates_without(
    job: Job, views: Views, design: View, most: int
) -> tuple[dict[str, Reduced], np.ndarray]:
    """Return the canonical variates of what they leave, and their correlations."""
    left = _Regression.of(job, views, design)
    parts, covariance = left.parts, left.covariance
    bases = [whitener(covariance[own, own], _RIDGE) for own in parts]
    blocks = (
        ((v, w), bases[v].T @ covariance[parts[v], parts[w]] @ bases[w])
        for v, w in combinations(range(len(parts)), 2)
    )
    sizes = [basis.shape[1] for basis in bases]
    values, vectors = leading_of_blocks(blocks, sizes, min(most, *sizes))
    matrices = []
    for own, weights in zip(parts, map(np.matmul, bases, vectors), strict=True):
        variances = np.einsum("ij,ij->j", weights, covariance[own, own] @ weights)
        matrices.append(weights / np.sqrt(len(values) * variances.clip(1e-30)))
    return left.mapped(matrices), values.clip(0, 1)


@dataclass(frozen=True)
class _Regression:
    """Of all the views side by side, each in one of ``parts``. ``covariance`` is the residuals'."""

    job: Job
    views: Views
    design: View
    parts: Sequence[slice]
    before: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, job: Job, views: Views, design: View) -> "_Regression":
        job, rows = job.at(job.folder("confounds")), [view.rows for view in views.values()]
        measure = partial(_moments, rows, design)
        joint = summed(job, "moments", measure, rows[0].partition.blocks).covariance
        bounds = np.cumsum([0, *(view.dims for view in views.values())]).tolist()
        own, theirs = slice(bounds[-1]), slice(bounds[-1], None)
        slopes = np.linalg.pinv(joint[theirs, theirs], 1e-10, hermitian=True) @ joint[theirs, own]
        left = joint[own, own] - joint[own, theirs] @ slopes
        parts = [slice(*span) for span in pairwise(bounds)]
        for name, part in zip(views, parts, strict=True):
            if np.linalg.eigvalsh(left[part, part])[-1] <= _ROUNDING:
                raise InputError(
                    f"The confounds explain all of view {name}, so nothing is left to correlate. "
                    "Check that they are not its own columns."
                )
        return cls(job, views, design, parts, joint[own, own], slopes, left)

    def mapped(self, matrices: Sequence[np.ndarray]) -> dict[str, Reduced]:
        result = {}
        for at, (name, view) in enumerate(self.views.items()):
            old, own, matrix = view.reducer, self.parts[at], matrices[at]
            removal, url = self.slopes[:, own] @ matrix, f"{self.job.workspace}/reducer-{at}"
            new = replace(old, projection=old.projection @ matrix, removal=removal)
            assert old.scales is not None
            new.measured(old.scales, matrix.T @ self.before[own, own] @ matrix).save(url)
            block = partial(_residuals, view.rows, self.design, matrix, removal)
            rows = store(self.job.folder(f"rows-{at}"), block, view.rows.partition)
            result[name] = Reduced(rows, matrix.shape[1], url)
        return result


def _steps(views: Sequence[Panel], design: View, index: int) -> Iterator[list[np.ndarray]]:
    blocks, (first, last) = [each.block(index) for each in views], views[0].partition.span(index)
    for start in range(0, last - first, _STEP_ROWS):
        theirs = design.read(first + start, min(last, first + start + _STEP_ROWS))
        yield [*(block[start : start + _STEP_ROWS] for block in blocks), theirs]


def _moments(views: Sequence[Panel], design: View, index: int) -> Moments:
    return moments_of(map(np.hstack, _steps(views, design, index)))


def _residuals(
    rows: Panel, design: View, matrix: np.ndarray, removal: np.ndarray, index: int
) -> np.ndarray:
    parts = (own @ matrix - theirs @ removal for own, theirs in _steps([rows], design, index))
    return np.concatenate([part.astype(np.float32) for part in parts])
