"""Each row beside its neighbours in time. Windows are put together as rows are read.

A segment is a stretch of consecutive rows: of one group, with no gap in time. Past its segment's
end, a window repeats the nearest of its own rows, or has the schema's ``padding`` if there is none.
It never takes a row at another offset, which might be the very row that a forecast is to predict.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View
from ncca_scale.views.checks import warn_now
from ncca_scale.views.clocks import ticks_of
from ncca_scale.views.features.gaps import has_gap, survey
from ncca_scale.views.limits import MAX_COLUMNS
from ncca_scale.views.sources import open_view
from ncca_scale.views.table import Rows, as_csr, row_bytes, stack

_LONGEST_STEP = 1.5  # In usual steps. Months, and years, differ by less.
_ID_ROWS = 2**16
_WRITTEN_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b")
_SENT_WITH_TASKS = 2**13  # Segments. With more, their ends go to workers through a folder.
NO_GROUP = -1


class _Steps(NamedTuple):
    """The time from each row to the next: in seconds, if the ids are ``dated``."""

    lengths: np.ndarray
    dated: bool


@dataclass(frozen=True)
class Window:
    """Row t becomes the rows t + ``offsets``, side by side. The fields are JSON values."""

    offsets: Sequence[int]
    step: float | None = None  # Between the training rows' times: seconds, if those are dates.
    dated: bool = False
    groups: Sequence[str] = ()  # The columns that named the training rows' groups.
    longest_group: int | None = None

    @property
    def reach(self) -> int:
        return max(map(abs, self.offsets))

    @property
    def present(self) -> int:
        """The position of the offset that is nearest to 0."""
        return int(np.abs(self.offsets).argmin())

    def names(self, columns: Sequence[str]) -> tuple[str, ...]:
        times = [f"t{offset:+d}" if offset else "t" for offset in self.offsets]
        return tuple(f"{name}[{time}]" for time in times for name in columns)


def training_windows(
    view: View, offsets: Sequence[int], groups: np.ndarray | None, names: Sequence[str], job: Job
) -> View:
    """Return the windows of training rows, whose schema gets their `Window`."""
    if view.n_columns * len(offsets) > MAX_COLUMNS:
        raise InputError(
            f"{len(offsets)} lags of {view.name} make more than the limit of {MAX_COLUMNS:,} "
            "columns. Use fewer lags."
        )
    times = _time_steps(view)
    longest = None if groups is None else int(np.diff(_bounds(groups[1:] != groups[:-1])).max())
    window = Window(list(offsets), groups=list(names), longest_group=longest)
    if times and (forward := times.lengths[times.lengths > 0]).size:
        window = replace(window, step=float(np.quantile(forward, 0.25)), dated=times.dated)
    if not times and view.ids:
        _check_untimed(view.name, str(view.ids.read(0, 1)[0]), groups, job)
    padding = None if 0 in offsets else _padding(view, job)
    view = replace(view, schema=replace(view.schema, window=window, padding=padding))
    return _windows(view, groups, times, job)


def _check_untimed(name: str, first_id: str, groups: np.ndarray | None, job: Job) -> None:
    if groups is None and first_id.startswith("("):
        raise InputError(
            f"The rows of {name} have ids of several parts, such as {first_id}, so they may be "
            "several series. Give groups, with each group's rows together and in order of time."
        )
    if _WRITTEN_DATE.match(first_id):
        job.warn(
            f"The ids of {name}, such as {first_id!r}, were not read as times, so lags take the "
            "rows as they come, across any gaps. Write dates as 2020-01-31."
        )


def _padding(view: View, job: Job) -> np.ndarray:
    """The columns' means; zeros for a sparse view, which has to stay so."""
    if view.density is not None:
        return np.zeros(view.n_columns)
    found = survey(view, job)
    return np.asarray(found.sums / (view.n_rows - found.gaps).clip(1))


def new_windows(view: View, groups: np.ndarray | None, job: Job | None) -> View:
    """Return the windows of new rows, which are in the columns of a schema that has one."""
    longest = view.schema.window.longest_group
    if groups is None and view.recordings is None and longest and view.n_rows > longest:
        (job.warn if job else warn_now)(
            f"{view.name} was taken as one recording, though it is longer than any group of the "
            "fit. If it holds several, give groups, or a list of them, so that no window of lags "
            "crosses from one to the next."
        )
    return _windows(view, groups, _time_steps(view), job)


def _windows(view: View, groups: np.ndarray | None, times: _Steps | None, job: Job | None) -> View:
    window, warn = view.schema.window, job.warn if job else warn_now
    new_group = np.zeros(view.n_rows - 1, bool)
    for labels in (groups, view.groups()):
        if labels is not None:
            new_group |= labels[1:] != labels[:-1]
    _check_groups(view, _bounds(new_group), groups)
    gaps = _gaps(view, times, new_group, job) & ~new_group
    bounds = _bounds(new_group | gaps)
    lengths = np.diff(bounds)
    if 2 * lengths[lengths <= window.reach].sum() > view.n_rows:
        raise InputError(
            f"Most rows of {view.name} are in stretches too short for a lag of {window.reach}: it "
            f"has {gaps.sum():,} breaks, where rows are missing or out of order. Sort the rows by "
            "time and put them on even steps, or leave out their ids to take them as they come."
        )
    if gaps.any():
        warn(
            f"{view.name} has {gaps.sum():,} gap(s) in time, the first after row "
            f"{view.input_rows(at := int(gaps.argmax()), at + 1)[0] + 1:,} (counting from 1). "
            "Windows of lags stop there."
        )
    shape, is_small = (view.n_rows, 2), len(bounds) <= _SENT_WITH_TASKS
    ends = View.of("the segments", shape, np.int64, partial(_ends, bounds), portable=is_small)
    return _stacked(view, window, open_view(ends, ends.name, job) if job else ends)


def _ends(bounds: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return the first and the last row of each row's segment."""
    after = np.searchsorted(bounds, np.arange(start, stop), "right")
    return np.column_stack([bounds[after - 1], bounds[after] - 1])


def _stacked(view: View, window: Window, ends: View) -> View:
    count, size = len(window.offsets), row_bytes(view.n_columns, view.dtype, view.density)
    bare = replace(view, schema=None, unimputed=None, fields=())
    return replace(
        view,
        n_columns=count * view.n_columns,
        dtype=view.dtype if view.schema.padding is None else np.promote_types(view.dtype, "f4"),
        reader=partial(_read, bare, np.array(window.offsets), view.schema.padding, ends),
        # Windows are so many times as large as the stored rows.
        chunk_rows=-(-view.chunk_rows // count),
        read_overhead=view.read_overhead + (2 * view.chunk_rows + 2 * window.reach) * size,
        columns=view.columns and window.names(view.columns),
        dims=view.dims[:1],
        fields=(),
        gaps={},
        column_numbers=None,
        unimputed=view.unimputed and _stacked(view.unimputed, window, ends),
    )


def _read(
    view: View, offsets: np.ndarray, padding: np.ndarray | None, ends: View, start: int, stop: int
) -> Rows:
    own, (first, last) = np.arange(start, stop), ends.read(start, stop).T
    earliest = np.searchsorted(offsets, first - own)
    latest = np.searchsorted(offsets, last - own, "right") - 1
    is_empty = earliest > latest
    taken = np.arange(len(offsets)).clip(earliest[:, None], latest[:, None])
    numbers = own[:, None] + offsets[taken] * ~is_empty[:, None]
    low = int(numbers.min())
    rows, numbers = view.read(low, int(numbers.max()) + 1), numbers - low
    if padding is not None and is_empty.any():
        extra, count = padding[None].astype(np.promote_types(rows.dtype, "f4")), rows.shape[0]
        numbers[is_empty & ~has_gap(rows)[numbers[:, 0]]] = count
        parts = rows.astype(extra.dtype), extra if view.density is None else as_csr(extra)
        rows = stack(parts, count + 1)
    if view.density is None:
        return rows[numbers]
    import scipy.sparse

    return scipy.sparse.hstack([rows[each] for each in numbers.T], format="csr")


def _bounds(breaks: np.ndarray) -> np.ndarray:
    """``breaks`` marks each row but the last that ends a segment."""
    return np.r_[0, np.flatnonzero(breaks) + 1, len(breaks) + 1]


def _check_groups(view: View, bounds: np.ndarray, groups: np.ndarray | None) -> None:
    lengths, reach = np.diff(bounds), view.schema.window.reach
    if groups is not None:
        lengths[groups[bounds[:-1]] == NO_GROUP] = view.n_rows
    if lengths.min() > reach:
        return
    if len(lengths) == 1:
        raise InputError(
            f"A lag of {reach} needs more than {reach} consecutive rows, and {view.name} has "
            f"{view.n_rows}. Give more rows, or fit with shorter lags."
        )
    row = int(bounds[lengths.argmin()])
    raise InputError(
        f"A lag of {reach} is longer than a group: the one that starts at row "
        f"{view.input_rows(row, row + 1)[0] + 1:,} of {view.name} (counting from 1) has "
        f"{lengths.min()} consecutive row(s). Sort the rows by group and then by time, leave out "
        "short groups, or use shorter lags."
    )


def _time_steps(view: View) -> _Steps | None:
    if view.ids is None:
        return None
    calendar, parts = view.dims[0].calendar if view.dims else None, []
    for span in Partition.of_size(view.n_rows, _ID_ROWS):
        if (found := ticks_of(view.ids.read(*span), calendar)) is None:
            return None
        parts.append(found[0])
        dated = found[1]
    return _Steps(
        np.diff(np.concatenate(parts)) * (1e-6 if dated else view.ids.seconds or 1), dated
    )


def _gaps(view: View, times: _Steps | None, new_group: np.ndarray, job: Job | None) -> np.ndarray:
    """Mark each row that the next one does not follow. A row that has NaN stands alone."""
    window = view.schema.window
    if times is None:
        gaps = np.diff(view.input_rows(0, view.n_rows)) != 1
    else:
        steps, dated = times
        forward = steps[(steps > 0) & ~new_group]
        step = own = np.quantile(forward, 0.25) if len(forward) else np.inf
        if window.step is not None and window.dated == dated:
            step = window.step
        if len(forward) > 2 and not step / _LONGEST_STEP < own < step * _LONGEST_STEP:
            raise InputError(
                f"The rows of {view.name} are {own:g} apart, and those of the fit were {step:g}"
                f"{' seconds' * dated}. Lags count rows, so resample it to that step."
            )
        gaps = (steps <= 0) | (steps > _LONGEST_STEP * step)
    if view.allows_gaps and view.dtype.kind == "f":
        incomplete = survey(view, job).incomplete(view.n_rows)
        gaps |= incomplete[1:] != incomplete[:-1]
    return np.asarray(gaps)
