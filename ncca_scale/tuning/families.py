"""The families of candidates, from the simplest on: where each starts, and along what it climbs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncca_scale.settings.checks import AUTO_DIMS
from ncca_scale.tuning import steps
from ncca_scale.tuning.candidates import GEOMETRY, REDUCTION, Candidate, is_map, only
from ncca_scale.tuning.steps import Steps
from ncca_scale.tuning.tuner import Tuner
from ncca_scale.views.base import View
from ncca_scale.views.batching import step_rows

Leaders = Mapping[str, Candidate]
"""Each family's best so far, by its name, best first."""

LINEAR, KERNEL_MAP, NETWORK = "the linear map", "the kernel map", "the network map"
PLAIN, AMONG_LINEAR = "neighbours", "neighbours among linear variates"
AMONG_KERNEL = "neighbours among kernel variates"
AMONG_NETWORK = "neighbours among network variates"

_RIDGE_ROWS = {"cca": 30, "kernel": 0.3}  # Where a path of ridges is centred, times the rows.
_RIDGE_DECAY = {"kernel": 1, "cca": 0.5, "linear": 0.25}  # New groups want a ridge at any size.
_SEARCH_RANKS = 200, 700
_OTHER_UNITS = 10
_FEWEST_NEIGHBORS = 10  # On many rows, which may hide copies of one source.


@dataclass(frozen=True)
class Axis:
    """A step is taken if it scores higher, or if ``cautious`` only when it is better by the test.

    With ``repeated``, steps go on for as long as they are better by the test.
    """

    steps: Steps
    cautious: bool = False
    repeated: bool = True


@dataclass(frozen=True)
class Family:
    """It climbs ``axes`` on its first rung, and ``later_axes`` on the next.

    It searches among the variates of the family ``space``, if any. With ``follows_maps`` it takes
    its columns from the better map. With ``fewest_rows`` it waits for a last rung of so many.
    """

    name: str
    starts: Callable[[Tuner, Leaders], list[Candidate]]
    axes: Sequence[Axis] = ()
    later_axes: Sequence[Axis] = ()
    space: str | None = None
    follows_maps: bool = False
    fewest_rows: int = 0
    margin: float = 0.03
    """The share by which it may trail the best, and yet win by climbing or on more rows."""


def family_of(candidate: Candidate) -> str:
    space = candidate.get("space", "pca")
    if candidate.get("space_hidden"):
        return NETWORK if is_map(candidate) else AMONG_NETWORK
    if is_map(candidate):
        return KERNEL_MAP if space == "kernel" else LINEAR
    return {"pca": PLAIN, "kernel": AMONG_KERNEL}.get(space, AMONG_LINEAR)


def simplest(n_rows: int) -> Candidate:
    ridge = float(f"{_RIDGE_ROWS['cca'] / n_rows:.2g}")
    return {
        "standardize": False,
        "pca": AUTO_DIMS,
        "space": "cca",
        "space_ridge": ridge,
        "blend": 1.0,
    }


def for_more_rows(tuner: Tuner, candidate: Candidate, growth: float, rank: int) -> Candidate:
    """Return the candidate for ``growth`` times the rows: a smaller ridge, ``rank`` landmarks."""
    if "space_ridge" in candidate and growth > 1:
        power = -np.log(growth) / np.log(steps.RIDGE_STEP) * _RIDGE_DECAY[candidate["space"]]
        candidate = next(iter(steps.ridged(candidate, power)), candidate)
    if "n_neighbors" in candidate and growth > 2:
        candidate = candidate | {"n_neighbors": max(candidate["n_neighbors"], _FEWEST_NEIGHBORS)}
    while rank > candidate.get("space_rank", rank):
        larger = candidate | {"space_rank": rank}
        if tuner.fits_in_memory(larger) and tuner.budget.affords_fitting(larger):
            return larger
        rank = rank * 3 // 4
    return candidate


def _scaled(tuner: Tuner) -> Candidate:
    """A view starts standardised if its columns are plainly in different units."""

    def has_units(view: View) -> bool:
        if view.density is not None:
            return False
        rows = view.read(0, min(view.n_rows, step_rows(view.n_columns)))
        spreads = np.subtract(*np.quantile(rows.astype(float), [0.75, 0.25], axis=0))
        return bool(
            spreads.any() and spreads.max() > _OTHER_UNITS * np.median(spreads[spreads > 0])
        )

    flags = tuner.fits.once("units", lambda: tuple(map(has_units, tuner.views)))
    return simplest(tuner.n_training) | {"standardize": flags if len({*flags}) > 1 else flags[0]}


def _linear(tuner: Tuner, _: Leaders) -> list[Candidate]:
    return steps.ridged(_scaled(tuner), 0, -1, 1, -2, 2, -3, 3)


def _kernel(tuner: Tuner, _: Leaders) -> list[Candidate]:
    rank = int(np.clip(tuner.n_training // 12, *_SEARCH_RANKS))
    rank = max(min(max(rank, 4 * tuner.n_components), tuner.n_training), tuner.n_components)
    kernel = {"space": "kernel", "space_rank": rank, "space_rounds": 0, "space_bandwidth": 1.0}
    ridge = {"space_ridge": _RIDGE_ROWS["kernel"] / tuner.n_training}
    return steps.ridged(_scaled(tuner) | kernel | ridge, 0, -1, 1, -2, 2)


def _network(tuner: Tuner, leaders: Leaders) -> list[Candidate]:
    """It learns from principal components, or from the linear variates of very wide views."""
    linear, hidden = leaders[LINEAR], {"space_hidden": steps.HIDDEN_UNITS, "pca": AUTO_DIMS}
    if linear["space"] == "linear":
        return [linear | hidden]
    return [_columns(leaders) | {"space": "cca", "blend": 1.0} | hidden]


def _plain(tuner: Tuner, leaders: Leaders) -> list[Candidate]:
    columns = _columns(leaders)
    return steps.first_smoothers(tuner, columns | {"pca": min(columns["pca"], AUTO_DIMS)})


def _among(space: str, tuner: Tuner, leaders: Leaders) -> list[Candidate]:
    """Plain linear variates choose their own number, and are of the usual principal components."""
    own = only(leaders[space], GEOMETRY) | {"space_power": 1.0}
    if space == LINEAR and own["space"] == "cca":
        if min(view.n_columns for view in tuner.views) == 1:
            return []
        own = only(own, {*GEOMETRY} - {"space_ridge"}) | {"pca": min(own["pca"], AUTO_DIMS)}
    return steps.first_smoothers(tuner, own)


def _columns(leaders: Leaders) -> Candidate:
    return only(next(c for name, c in leaders.items() if name in (LINEAR, KERNEL_MAP)), REDUCTION)


_one_step = partial(Axis, repeated=False)
_COLUMNS = (
    Axis(steps.normalizations, cautious=True),
    _one_step(steps.scalings, cautious=True),
    _one_step(steps.dimensions, cautious=True),
)
_RIDGES, _OWN_RIDGES = Axis(steps.ridges), _one_step(steps.own_ridges, cautious=True)
_SMOOTHERS, _NEIGHBORS = Axis(steps.smoothers), Axis(steps.neighbors)
_AMONG = Axis(steps.variates), _SMOOTHERS, _NEIGHBORS
_LAST = (
    _one_step(steps.own_smoothers, cautious=True),
    _one_step(steps.network_blends, cautious=True),
)

FAMILIES = (
    Family(LINEAR, _linear, (*_COLUMNS, _one_step(steps.all_columns), _RIDGES, _OWN_RIDGES)),
    Family(
        KERNEL_MAP,
        _kernel,
        (*_COLUMNS, Axis(steps.widths), Axis(steps.rounds, cautious=True), _RIDGES, _OWN_RIDGES),
    ),
    Family(NETWORK, _network, follows_maps=True, fewest_rows=5000),
    Family(
        PLAIN,
        _plain,
        (_SMOOTHERS, _NEIGHBORS, Axis(steps.dimensions), _one_step(steps.bandwidths), *_LAST),
        (_one_step(steps.smoothers), *_LAST),
        follows_maps=True,
        margin=0.06,
    ),
    Family(AMONG_LINEAR, partial(_among, LINEAR), _AMONG, space=LINEAR),
    Family(AMONG_KERNEL, partial(_among, KERNEL_MAP), _AMONG, space=KERNEL_MAP),
    Family(AMONG_NETWORK, partial(_among, NETWORK), space=NETWORK),
)
NAMES = [family.name for family in FAMILIES]
