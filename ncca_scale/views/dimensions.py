"""Which of a field's named dimensions holds the samples."""

import re
from collections.abc import Sequence

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import Warn, listed
from ncca_scale.views.context import Context

SAMPLE_DIM = "--sample-dim (ReadOptions.sample_dim)"

_TIME = re.compile(r"(.*_)?(time|date|datetime|day|month|year)s?|t", re.IGNORECASE)
_SPACE = re.compile(r"[rn]?(lat|lon)(itude|gitude)?|[xyz]|p?lev(el)?|depth", re.IGNORECASE)
_REPLICATE = re.compile(
    r"(.*_)?(member|ens|ensemble|reali[sz]ation|number|run|trial|subject|sample)s?(_id)?",
    re.IGNORECASE,
)


def sample_axis(names: Sequence[str], context: Context) -> int:
    known = context.expected.sample_dim if context.expected else context.sample_dim
    sought = context.options.sample_dim or [known or ""]
    axis = next((names.index(name) for name in sought if name in names), None)
    if axis is None and context.options.sample_dim:
        raise InputError(
            f"{context.name} has no dimension {listed(sought)}. It has {listed(names, 10)}. Give "
            f"each view's name for the samples to {SAMPLE_DIM}, with commas between."
        )
    if axis is None and names and _SPACE.fullmatch(names[0]):
        axis = next((at for at, name in enumerate(names) if _TIME.fullmatch(name)), None)
    return axis or 0


def report_second_axis(views: Sequence[View], named: Sequence[str], warn: Warn) -> None:
    """Report a dimension that was made features, though it seems to hold samples too."""
    grids = [{dim.name for dim in view.dims[1:] if dim.size > 1} for view in views if view.dims]
    doubtful = {name for grid in grids for name in grid if name in named}
    if len(grids) > 1 and not named:
        shared = set.intersection(*grids)
        apart = all(grid - shared for grid in grids)
        doubtful = {
            n for n in shared if _REPLICATE.fullmatch(n) or (apart and not _SPACE.fullmatch(n))
        }
    if doubtful:
        warn(
            f"The samples lie along one dimension, so {listed(sorted(doubtful))} went into the "
            "features. If it holds samples too, join the two first, as with "
            f"DataArray.stack(sample=[...]), and name that with {SAMPLE_DIM}."
        )


def shared_dimension(views: Sequence[Sequence[str]], warn: Warn) -> str | None:
    """Return the dimension of the samples, given each view's; None if each should choose."""
    if len(views) < 2 or all(_TIME.fullmatch(names[0]) for names in views):
        return None
    shared = [name for name in views[0] if all(name in names for names in views)]
    if not shared:
        return None
    times = [name for name in shared if _TIME.fullmatch(name)]
    leads = all(names[0] == shared[0] for names in views)
    if len(shared) == 1:
        if not times and not any(names[0] == shared[0] for names in views):
            warn(
                f"The samples were taken along {shared[0]!r}, the only dimension that the views "
                f"share. Confirm that, or name others, with {SAMPLE_DIM}."
            )
        return shared[0]
    if leads and not times:
        return shared[0]
    if len(times) == 1 and (not leads or _SPACE.fullmatch(shared[0])):
        return times[0]
    if not leads:
        raise InputError(
            f"The views share the dimensions {listed(shared)}. Name that of the samples with "
            f"{SAMPLE_DIM}."
        )
    warn(
        f"The views share the dimensions {listed(shared)}, and the first was taken for the "
        f"samples. Confirm that, or name another, with {SAMPLE_DIM}."
    )
    return shared[0]
