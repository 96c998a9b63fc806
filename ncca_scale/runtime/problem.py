"""What the memory plan is told of a fit."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ViewShape:
    n_columns: int
    dims: int
    n_neighbors: int
    itemsize: int = 4
    read_overhead: int = 0
    density: float | None = None
    reduce_bytes: int = 0
    """Of the matrices that finding the view's axes holds."""
    passes: int = 2


@dataclass(frozen=True)
class SearchNeeds:
    """What a view's search holds. `neighbors.choice` fills it in; the plan only adds it up."""

    libraries: str = "small"
    """The heaviest that it loads, however few the rows: a key of ``IDLE_BYTES``."""
    sample_rows: int = 0
    probes: int = 1
    index_bytes: int = 0
    """For each row of a block, beside the row and its neighbours."""
    visits_all: bool = False


@dataclass(frozen=True)
class Problem:
    n_rows: int
    views: tuple[ViewShape, ...]
    n_components: int
    search: SearchNeeds = field(default_factory=SearchNeeds)
    assembled: bool = False
    extra: tuple[tuple[str, int], ...] = ()
    """A method's own stages, and the bytes that one task of each holds."""
    spare: int = 0
    """Further components that the solver may be asked for."""
