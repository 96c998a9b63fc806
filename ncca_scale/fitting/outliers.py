"""Values that would distort a fit: missing-value codes, and wild rows.

A sample's columns are searched, together with the rows that lie farthest out after reduction. An
outlier is told by the gap between it and all the other values, which a long tail does not have.
"""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from scipy import sparse

from ncca_scale.linalg.panel import Tall
from ncca_scale.runtime.job import Job
from ncca_scale.views import View, spread_rows, take_rows
from ncca_scale.views.batching import step_rows

_SAMPLE_ROWS, _FEWEST_CHUNKS = 20_000, 4
_FEWEST_ROWS = 12
_MOST_OUTLIERS = 4  # Distinct values in a column; or rows.
# How many times farther out than any other: a row, a value, a value that recurs, a usual code.
# In a sample of Student's t with 3 degrees, the farthest is 30 times the next once in 27,000.
_ROW_GAP, _VALUE_GAP, _RECURRING_GAP, _CODE_GAP = 6, 30, 10, 2.5
_ROW_SHARE = 0.02  # Of the total variance. With less, a row does no harm.
_USUAL_CODE = re.compile(r"-?9{2,}(\.9+)?")
_NAMED = 3
_DECLARE = "declare it with --missing-values (ReadOptions(missing_values=[...]))"


def warn_of_outliers(job: Job, view: View, reduced: Tall, is_rescaled: bool) -> None:
    """Where each row ``is_rescaled``, by a normalisation or its length, only codes matter."""
    if view.n_rows < _FEWEST_ROWS:
        return
    with job.stage("reduce"):
        parts = job.map(partial(_farthest, reduced), reduced.partition.blocks)
        numbers, squares, totals = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(-squares)[: _MOST_OUTLIERS + 1]
        [found] = job.map(partial(_far_values, view, is_rescaled), [numbers[order]])
    if not (found or is_rescaled):
        found = _wild_rows(view, numbers[order], squares[order], totals.sum())
    for message in found:
        job.warn(message)


def warn_of_far_confounds(job: Job, columns: Mapping[str, np.ndarray]) -> None:
    for name, values in columns.items():
        if values.dtype.kind in "iuf" and len(values) >= _FEWEST_ROWS:
            for _, rows in _outlying(values.astype(np.float64)[:, None]):
                job.warn(
                    f"The outlier {values[rows[0]]:g} lies far from the other values of the "
                    f"confound {name!r}, in {len(rows):,} row(s). The confound's effect may then "
                    "stay in both views, and pass for a real component: correct or leave out "
                    "those rows."
                )


def _farthest(reduced: Tall, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a block's farthest rows, their squared distances from its median, and the total."""
    rows = reduced.block(index)
    offsets = rows - np.median(rows[:: 1 + len(rows) // 256], axis=0)
    squares = np.einsum("ij,ij->i", offsets, offsets).astype(np.float64)
    order = np.argsort(-squares)[: _MOST_OUTLIERS + 1]
    return reduced.partition.bounds[index] + order, squares[order], squares.sum(keepdims=True)


def _wild_rows(view: View, numbers: np.ndarray, squares: np.ndarray, total: float) -> list[str]:
    """The rows come farthest first."""
    apart = (squares[:-1] > _ROW_GAP**2 * squares[1:]) & (squares[:-1] > _ROW_SHARE * total)
    if not (counts := np.flatnonzero(apart & (squares[1:] > 0)) + 1).size:
        return []
    count = counts[-1]
    rows = ", ".join(_row_name(view, number) for number in np.sort(numbers[:count]))
    return [
        f"In {view.name}, {rows} {'lie' if count > 1 else 'lies'} "
        f"{np.sqrt(squares[count - 1] / squares[count]):,.0f} times as far out as any other. Such "
        "an outlier distorts the result for all rows: correct it, or leave it out."
    ]


def _far_values(view: View, is_rescaled: bool, suspects: np.ndarray) -> list[str]:
    size = min(view.n_rows, _SAMPLE_ROWS, max(100, step_rows(view.n_columns, view.density)))
    numbers = spread_rows(view.n_rows, view.chunk_rows, size, _FEWEST_CHUNKS, 0)
    numbers = np.union1d(numbers, suspects)
    rows, places = take_rows(view, numbers), dict[float, list[tuple[int, int]]]()
    if sparse.issparse(rows):  # Its columns have too few values to judge each alone.
        cells = rows.tocoo()
        for _, at in _outlying(np.append(cells.data, 0).astype(np.float64)[:, None]):
            for each in at[at < cells.nnz]:
                place = cells.row[each], cells.col[each]
                places.setdefault(cells.data[each], []).append(place)
    else:
        for column, at in _outlying(rows.astype(np.float64)):
            for row in at:
                places.setdefault(rows[row, column], []).append((row, column))
    messages, single = [], []
    for value, own in sorted(places.items(), key=lambda item: (-len(item[1]), -abs(item[0]))):
        row, column = min(own)
        where = f"{_row_name(view, numbers[row])}, column {view.label(column)}"
        if len(own) > 1 or _is_code(value):
            count = f"{len(own):,} times in {len(numbers):,} rows, first " * (len(own) > 1)
            messages.append(
                f"The outlier {value:g} lies far from the other values of {view.name}: {count}at "
                f"{where}. If it stands for a missing value, {_DECLARE}."
            )
        elif not is_rescaled:
            single.append(f"{value:g} at {where}")
    if single:
        messages.insert(
            _NAMED - 1,
            f"In {view.name}, outliers lie far from all other values of their columns: "
            f"{'; '.join(single[:_NAMED])}{'; and more' * (len(single) > _NAMED)}. They distort "
            "the result for all rows: correct them, or leave those rows out.",
        )
    return messages[:_NAMED]


def _outlying(rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column that has outliers, with their rows."""
    ordered = np.sort(np.ascontiguousarray(rows.T), axis=1)
    steps = np.diff(ordered, axis=1)
    spans, widest = ordered[:, -1] - ordered[:, 0], steps.max(axis=1, initial=0)
    # A rare count may be large, so it is judged by the counts that other columns reach.
    is_count = (ordered[:, 0] == 0) & (ordered[:, len(rows) // 4] == 0)
    usual = np.quantile(ordered[is_count, -1], 0.95) if is_count.sum() >= 20 else 0
    for column in np.flatnonzero(widest > spans / 4):
        values, counts = np.unique(ordered[column], return_counts=True)
        if (far := _beyond_a_gap(values, counts, usual * is_count[column])).size:
            yield int(column), np.flatnonzero(np.isin(rows[:, column], far))


def _beyond_a_gap(values: np.ndarray, counts: np.ndarray, least_reach: float) -> np.ndarray:
    """Return the few distinct values, if any, that lie far outside the range of all the others."""
    middle = values[len(values) // 2 - (len(values) % 2 == 0 and values[-1] > -values[0])]
    order = np.argsort(-np.abs(values - middle))
    for n_far in range(min(_MOST_OUTLIERS, len(values) - 2), 0, -1):
        far, rest = order[:n_far], values[order[n_far:]]
        reach = max((rest.max() - rest.min()) / 2, least_reach)
        gaps = np.abs(values[far] - (rest.max() + rest.min()) / 2) / reach
        needed = np.where(counts[far] > 2, _RECURRING_GAP, _VALUE_GAP) * (1 + 10 / len(rest))
        is_code = np.array([_is_code(value) for value in values[far]])
        needed[is_code] = _CODE_GAP * (1 + 10 / len(rest))
        if (gaps > needed).all() and (is_code.all() or values[far].all()):  # 0 is a measurement.
            return np.asarray(values[far])
    return values[:0]


def _is_code(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{value:g}"))


def _row_name(view: View, number: int) -> str:
    if view.ids:
        return f"row {str(view.ids.read(number, number + 1)[0])!r}"
    return f"row {view.input_rows(number, number + 1)[0] + 1:,} (counting from 1)"
