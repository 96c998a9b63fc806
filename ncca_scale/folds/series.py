"""Whether rows are a series, and how far apart two of them count as independent."""

from collections.abc import Sequence
from itertools import combinations, pairwise, permutations

import numpy as np
from scipy import fft, special

# These were set on the designs of pipelines/calibration, with other seeds.
_LEVEL = 0.01  # Of the test that a view has any autocorrelation.
_TAIL = 0.1  # The share of the views' joint autocorrelation that may lie beyond the gap.
_HIGHEST_ORDER, _LEADING_AXES = 26, 8
_MOST_STEPS, _ROWS_FOR_A_STEP = 30, 8
_ABRUPT_SHARE = 0.6
_NO_DRIFT, _CLEAR_DRIFT = 1, 4  # In standard errors.
_ROUGH = 9  # In squared standard errors.


def series_gap(views: Sequence[np.ndarray]) -> int:
    """Return 0 unless two views are autocorrelated, which is what makes unrelated ones agree.

    Rows that are only sorted, as by treatment, are no series.
    """
    views = [with_leading_axes(rows) for rows in views]
    if (gap := _gap(views)) and (steps := _shared_steps(views)):
        within = _gap([_centred_between(rows, steps) for rows in views])
        return within if within <= _TAIL * gap else gap
    return gap


def _gap(views: Sequence[np.ndarray]) -> int:
    gaps = [0]
    for one, other in combinations(map(_autocorrelation, views), 2):
        beyond = np.append(np.cumsum((one * other)[::-1])[::-1], 0)
        gaps.append(int(np.argmax(beyond[1:] <= _TAIL * (beyond[0] - 0.5))))
    return max(gaps)


def with_leading_axes(rows: np.ndarray) -> np.ndarray:
    """Something slow may be in one column, or faintly in all. Wild values are cut back."""
    rows = _unit(_unit(rows).clip(-3, 3))
    axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, : min(_LEADING_AXES, rows.shape[1] // 2)]
    return np.hstack([_unit(rows @ axes), rows])


def _unit(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=0, dtype=np.float64)
    return np.asarray(rows / np.maximum(rows.std(axis=0), 1e-9))


def _autocorrelation(rows: np.ndarray) -> np.ndarray:
    """Return the largest of any column's at each lag, as autoregressions extrapolate them."""
    n_rows, order = len(rows), int(np.clip(len(rows) // 12, 1, _HIGHEST_ORDER))
    measured, largest = _measured(rows, order), np.zeros(n_rows // 4 + 1)
    largest[0] = 1
    if measured[1].sum() + len(measured.T) / n_rows > 3 * np.sqrt(len(measured.T) / n_rows):
        largest[:] = max(0, measured[1].mean()) ** np.arange(len(largest))
    if order >= 4 and _lasting(measured, n_rows) > _CLEAR_DRIFT:
        largest = np.maximum(largest, _under_noise(measured, n_rows))
    orders = np.arange(1, order + 1)
    by_chance = special.chdtri(orders, _LEVEL / max(1, len(measured.T) * order))
    for own in measured.T:
        models, unexplained = _autoregressions(own)
        evidence = -n_rows * np.log(unexplained) - by_chance
        if evidence.max() > 0:
            weights = models[int(evidence.argmax())]
            largest = np.maximum(largest, np.abs(_continued(weights, len(largest))))
    return largest


def _measured(rows: np.ndarray, order: int) -> np.ndarray:
    """Return the autocorrelations of each centred column that varies, at lags 0 to ``order``."""
    size = fft.next_fast_len(len(rows) + order)
    sums = fft.irfft(np.abs(fft.rfft(rows, size, axis=0)) ** 2, size, axis=0)[: order + 1]
    sums = sums[:, sums[0] > 1e-6]
    return np.asarray(sums / sums[0])


def _lasting(measured: np.ndarray, n_rows: int) -> float:
    """Return the sum of all lags' and columns' autocorrelations, in standard errors."""
    return float((measured[1:] + 1 / n_rows).sum() * np.sqrt(n_rows / max(1, measured[1:].size)))


def _under_noise(measured: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the autocorrelations of a slow drift that is faint beside the noise.

    Those at lags from 1 are small and lasting, which a short autoregression's are not. They are
    also smooth, which those of interleaved sources are not.
    """
    pooled = measured[1:].mean(axis=1)
    lags, unbiased = np.arange(n_rows // 4 + 1), pooled + 1 / n_rows
    decays = 1 - np.geomspace(0.5, 4 / n_rows, 30)
    curves = decays[:, None] ** np.arange(1, len(pooled) + 1)
    heights = (curves @ unbiased / np.square(curves).sum(axis=1)).clip(0, 1)
    misfits = np.square(heights[:, None] * curves - unbiased).mean(axis=1)
    best, by_chance = misfits.argmin(), 1 / (n_rows * len(measured.T))
    is_smooth = misfits[best] < max(np.square(unbiased).mean() / 3, _ROUGH * by_chance)
    return np.asarray(is_smooth * heights[best] * decays[best] ** lags)


def _autoregressions(measured: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Levinson and Durbin's recursion: each order's weights, and the variance that it leaves."""
    models, unexplained = [np.empty(0)], [1.0]
    for order in range(1, len(measured)):
        last = models[-1]
        partial = (measured[order] - last @ measured[order - 1 : 0 : -1]) / unexplained[-1]
        models.append(np.append(last - partial * last[::-1], partial))
        unexplained.append(max(1e-12, unexplained[-1] * (1 - partial**2)))
    return models[1:], np.array(unexplained[1:])


def _continued(weights: np.ndarray, length: int) -> np.ndarray:
    """Return an autoregression's autocorrelations, from its spectrum."""
    spectrum = np.abs(fft.rfft(np.append(1, -weights), fft.next_fast_len(8 * length + 64))) ** -2
    covariances = fft.irfft(spectrum)
    return np.asarray(covariances[:length] / covariances[0])


def _shared_steps(views: Sequence[np.ndarray]) -> list[int]:
    """Return the bounds of classes: one view's steps, if another changes there and only there."""
    for one, other in permutations([rows[:, : 2 * _LEADING_AXES] for rows in views], 2):
        if len(steps := _steps(one)) <= 2 or _sharpness(other, steps) <= _ABRUPT_SHARE:
            continue
        rest = _measured(_centred_between(other, steps), int(np.clip(len(other) // 10, 2, 10)))
        if _lasting(rest, len(other)) < _NO_DRIFT:
            return _steps(np.hstack([one, other])) or steps
    return []


def _steps(rows: np.ndarray) -> list[int]:
    """Cut where the means differ by more than chance, by binary segmentation, if that is seldom."""
    sums = np.vstack([np.zeros(rows.shape[1]), np.cumsum(rows, axis=0)])
    by_chance = special.chdtri(rows.shape[1], _LEVEL / len(rows))
    bounds, pending = [0, len(rows)], [(0, len(rows))]
    while pending:
        start, stop = pending.pop()
        if stop - start < 2:
            continue
        before, length = np.arange(1, stop - start), stop - start
        excess = sums[start + 1 : stop] - sums[start]
        excess -= np.outer(before / length, sums[stop] - sums[start])
        gains = np.square(excess).sum(axis=1) * length / (before * (length - before))
        if gains.max() > by_chance:
            bounds.append(cut := start + 1 + int(gains.argmax()))
            pending += [(start, cut), (cut, stop)]
        if len(bounds) - 2 > min(_MOST_STEPS, len(rows) / _ROWS_FOR_A_STEP):
            return []
    return sorted(bounds)


def _sharpness(rows: np.ndarray, bounds: Sequence[int]) -> float:
    """Return the share of the difference between adjacent classes that is made up at the step."""
    near, whole = 0.0, 1e-9
    for before, after in pairwise(rows[start:stop] for start, stop in pairwise(bounds)):
        difference = after.mean(axis=0) - before.mean(axis=0)
        width = max(1, min(len(before), len(after)) // 5)
        near += difference @ (after[:width].mean(axis=0) - before[-width:].mean(axis=0))
        whole += difference @ difference
    return near / whole


def _centred_between(rows: np.ndarray, bounds: Sequence[int]) -> np.ndarray:
    return np.vstack([rows[a:b] - rows[a:b].mean(axis=0) for a, b in pairwise(bounds)])
