"""Tables whose samples are in the columns, told by the ids that they share with another view."""

import re
from collections.abc import Callable, Sequence

from ncca_scale.views.base import View
from ncca_scale.views.checks import TRANSPOSE
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.spellings import exact, stem, unprefixed

_JUDGED_IDS = 2**18
_FEWEST_SHARED = 3


def in_columns(
    views: Sequence[View], options: ReadOptions, warn: Callable[[str], None]
) -> list[bool]:
    """Return for each view whether it has to be transposed."""
    headings = [
        (view.headings or view.columns or ())
        if options.transposes(view.name) is None and not view.levels and not view.reshaped
        else ()
        for view in views
    ]
    if not any(headings) or not any(view.ids for view in views):
        return [False] * len(views)
    if all(_ids(view, _FEWEST_SHARED) == _ids(views[0], _FEWEST_SHARED) for view in views[1:]):
        return [False] * len(views)
    ids = [_ids(view, _JUDGED_IDS) for view in views]
    turned = []
    for at in range(len(views)):
        others = ids[:at] + ids[at + 1 :]
        by_rows = any(_shared(ids[at], other) for other in others)
        turned.append(not by_rows and any(_shared(headings[at], other) for other in others))
    if sum(turned) == len(views):  # Each one's columns are the other's rows: keep the longer side.
        turned[max(range(len(views)), key=lambda at: views[at].n_rows)] = False
    if any(turned):
        return turned
    # Rows with names of the same form, such as s1 and s900, are samples that failed to match.
    forms = [{re.sub(r"\d+", "0", stem(text)) for text in own[:1000]} for own in ids]
    every = all(
        ids[at] and _shared(headings[0], headings[at]) and not _shared(ids[0], ids[at])
        for at in range(1, len(views))
    )
    if not ids[0] or not every or any(forms[0] == other for other in forms[1:]):
        return turned
    if any(view.n_rows >= view.n_columns for view in views):
        if len({view.n_rows for view in views}) == 1:
            return turned
        warn(
            "The views share the names of their columns and not those of their rows, so the "
            f"columns were taken for the samples. Confirm that with {TRANSPOSE}."
        )
    return [True] * len(views)


def _ids(view: View, most: int) -> list[str]:
    return view.ids.read(0, min(most, view.n_rows)).tolist() if view.ids else []


def _shared(a: Sequence[str], b: Sequence[str]) -> bool:
    """Whether most of the shorter list is in the other, even loosely."""
    needed = max(_FEWEST_SHARED, min(len(a), len(b)) / 2)
    if min(len(a), len(b)) < needed:
        return False
    if len({*map(exact, a)} & {*map(exact, b)}) >= needed:
        return True
    ours, theirs = ({key(text) for text in side for key in (unprefixed, stem)} for side in (a, b))
    return len(ours & theirs) >= needed
