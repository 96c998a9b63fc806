"""The whole regression: its tuning, and its use. What it learns is a set of named arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ncca_scale.folds.sampled import k_folds
from ncca_scale.methods.regression.axes import reduced, scaled_axes
from ncca_scale.methods.regression.local import Local, fit_local
from ncca_scale.methods.regression.ridge import Basis, HeldOut, Validated, distinct, median_distance
from ncca_scale.methods.regression.spread import Spread
from ncca_scale.stages.reducer import Reducer
from ncca_scale.views.base import Rows
from ncca_scale.views.batching import dense

_TRIAL_ROWS, _TRIAL_LANDMARKS, _TRIAL_AXES = 4096, 384, 32
_BANDWIDTHS = (0.25, 0.6, 1.5)  # As shares of the median distance.
_GLOBAL_ROWS = 24_576
_LANDMARKS, _LANDMARKS_OF_MANY = 2048, 1024
_LOCAL_FROM_ROWS, _LOCAL_AXES = 6000, 64
_FOLDS, _HELD_ROWS, _HELD_RUNS = 5, 1000, 8
_SPREAD_ROWS, _SPREAD_CELLS = (200, 4096), 2**22


@dataclass(frozen=True)
class Predictor:
    """Rows → a reduced space → scores on the targets' principal axes → the targets' columns."""

    arrays: Mapping[str, np.ndarray]

    def __call__(self, rows: Rows, with_spread: bool = False) -> np.ndarray:
        """Return the predictions, followed if asked by as many columns of spreads."""
        at = self.arrays
        inputs = Reducer(at["mean"], at["projection"], bool(at["cosine"][0]))(rows)
        scores = Basis.at(at["landmarks"], at["bandwidth"][0]).times(inputs, at["weights"])
        if "local/rows" in at:
            corrections = Local(*(at[f"local/{name}"] for name in Local._fields))(inputs)
            scores[:, : corrections.shape[1]] += corrections
        values = (scores @ at["axes"] + at["centre"]).astype(np.float32)
        if not with_spread:
            return values
        spread = Spread(*(at[f"spread/{name}"] for name in Spread._fields))
        return np.hstack([values, spread(inputs, scores)])


def predictor_bytes(n_rows: int, n_columns: int) -> tuple[int, int]:
    """Return the most that a predictor of such views takes, and that learning it holds beside."""
    axes, basis = min(n_columns, 512), min(n_rows, _LANDMARKS) + min(n_columns, 256)
    spread = min(n_rows * n_columns, _SPREAD_CELLS)
    local = n_rows * (min(n_columns, 256) + min(axes, _LOCAL_AXES)) * (n_rows >= _LOCAL_FROM_ROWS)
    return 16 * axes * (n_columns + basis) + 4 * (spread + local), 8 * 4 * basis * (basis + 512)


def learn_predictor(
    rows: Rows, targets: Rows, runs: np.ndarray, spaces: Sequence[Reducer]
) -> Predictor:
    """Learn to predict ``targets``, from ``rows`` in the best of ``spaces``.

    Rows that share a number in ``runs`` are held out together. There must be at least two runs.
    """
    order = np.random.default_rng(0).permutation(len(runs))
    runs = np.unique(runs, return_inverse=True)[1][order]
    folds = k_folds(runs, _FOLDS)
    enough = max(_HELD_ROWS, _HELD_RUNS * min(len(runs), _GLOBAL_ROWS) // (runs.max() + 1))
    centre, scales, directions = scaled_axes(targets[order[:_GLOBAL_ROWS]], floor=1e-3)
    scores = reduced(Reducer(centre, scales[:, None] * directions), targets)[order]
    axes = directions.T * np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)

    few = order[:_TRIAL_ROWS]
    space, basis = _best_basis(rows[few], targets[few], folds[: len(few)], spaces)
    inputs, some = reduced(space, rows)[order], slice(_GLOBAL_ROWS)
    if len(basis.kernel.landmarks):
        count = _LANDMARKS if len(runs) <= _GLOBAL_ROWS else _LANDMARKS_OF_MANY
        basis = Basis.at(distinct(inputs, count), basis.kernel.bandwidth[0])
    best = Validated(basis, inputs[some], scores[some], folds[some], enough)
    weights, held = best.weights(), best.held_out
    arrays = {"mean": space.mean, "projection": space.projection, "centre": centre, "axes": axes}
    arrays |= {"cosine": np.array([space.cosine]), "bandwidth": basis.kernel.bandwidth}
    arrays |= {"weights": weights, "landmarks": basis.kernel.landmarks}

    if len(runs) >= _LOCAL_FROM_ROWS and len(basis.kernel.landmarks):
        leading, hidden = slice(_LOCAL_AXES), folds == folds[held.rows[0]]
        residuals = scores[:, leading] - basis.times(inputs, weights[:, leading], np.float32)
        first = HeldOut(held.rows[hidden[held.rows]], held.scores[hidden[held.rows]])
        left = scores[first.rows, leading] - first.scores[:, leading]
        if found := fit_local(inputs, residuals, hidden, first.rows, left):
            arrays |= {f"local/{name}": array for name, array in found[0]._asdict().items()}
            held = first
            held.scores[:, leading] += found[1]

    kept = np.argsort(held.rows)[: np.clip(_SPREAD_CELLS // len(centre), *_SPREAD_ROWS)]
    numbers, guesses = held.rows[kept], held.scores[kept]
    errors = np.abs(dense(targets[order[numbers]]) - (guesses @ axes + centre))
    spread = Spread.of(inputs[numbers], guesses, errors, runs[numbers])
    arrays |= {f"spread/{name}": array for name, array in spread._asdict().items()}
    return Predictor({name: np.ascontiguousarray(array) for name, array in arrays.items()})


def _best_basis(
    rows: Rows, targets: Rows, folds: np.ndarray, spaces: Sequence[Reducer]
) -> tuple[Reducer, Basis]:
    """Try each space with no kernel, and with each bandwidth."""
    # All targets share the space, so those in small units need a say in it.
    centre, scales, directions = scaled_axes(targets, floor=0.3)
    scores = reduced(Reducer(centre, scales[:, None] * directions[:, :_TRIAL_AXES]), targets)
    trials = []
    for space in spaces:
        inputs = reduced(space, rows)
        landmarks, median = distinct(inputs, _TRIAL_LANDMARKS), median_distance(inputs)
        kernels = [Basis.at(landmarks, share * median) for share in _BANDWIDTHS]
        for basis in (Basis.at(landmarks[:0], 1.0), *kernels):
            trials.append((Validated(basis, inputs, scores, folds, _HELD_ROWS).error, space, basis))
    return min(trials, key=lambda trial: trial[0])[1:]
