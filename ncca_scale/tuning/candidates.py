"""A candidate is some of NCCA's settings. Those that agree in a group share that group's work."""

from collections.abc import Collection, Sequence
from typing import Any

from ncca_scale import settings

Candidate = dict[str, Any]

REDUCTION, FEATURES, VARIATES, KERNEL, NEW_ROWS, BLEND = (
    tuple(settings.GROUPS[group])
    for group in ("reduction", "features", "variates", "kernel", "new rows", "blend")
)
GEOMETRY = (*REDUCTION, *FEATURES, *VARIATES)
TUNABLE = (*GEOMETRY, *KERNEL, *NEW_ROWS, *BLEND)


def is_map(candidate: Candidate) -> bool:
    """Whether the model is a space's own variates, with no neighbours."""
    return bool(candidate.get("blend") == 1)


def only(candidate: Candidate, names: Collection[str]) -> Candidate:
    return {name: value for name, value in candidate.items() if name in names}


def with_one(values: Sequence[Any], at: int, value: Any) -> tuple[Any, ...]:
    return (*values[:at], value, *values[at + 1 :])
