"""Which of a field's named dimensions holds the samples."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import xxhash

from ncca_scale.errors import InputError
from ncca_scale.views.checks import listed
from ncca_scale.views.context import Context

SAMPLE_DIM = "--sample-dim (ReadOptions.sample_dim)"

_TIME = re.compile(r"(.*_)?(time|date|datetime|day|month|year)s?|t", re.IGNORECASE)
_SPACE = re.compile(r"[rn]?(lat|lon)(itude|gitude)?|[xyz]|p?lev(el)?|depth", re.IGNORECASE)


def sample_axis(names: Sequence[str], context: Context) -> int:
    known = context.expected.sample_dim if context.expected else context.sample_dim
    wanted = context.options.sample_dim or [known or ""]
    axis = next((names.index(name) for name in wanted if name in names), None)
    if axis is None and context.options.sample_dim:
        raise InputError(
            f"{context.name} has no dimension {listed(wanted)}. It has {listed(names, 10)}. Give "
            f"each view's name for the samples to {SAMPLE_DIM}, with commas between."
        )
    if axis is None and names and _SPACE.fullmatch(names[0]):
        axis = next((at for at, name in enumerate(names) if _TIME.fullmatch(name)), None)
    return axis or 0


def shared_dimension(views: Sequence[Sequence[str]], warn: Callable[[str], None]) -> str | None:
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


def coordinate_digest(values: np.ndarray) -> str | None:
    """Return a digest of numbers that is the same in single and double precision."""
    if values.dtype.kind not in "iuf":
        return None
    return xxhash.xxh3_64_hexdigest((values.astype("<f4") + 0).tobytes())
