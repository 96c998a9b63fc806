"""Several inputs as row-aligned views."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.progress import logger
from ncca_scale.views.base import View
from ncca_scale.views.checks import TRANSPOSE, listed
from ncca_scale.views.context import Context, Expected
from ncca_scale.views.dimensions import report_second_axis, shared_dimension
from ncca_scale.views.objects.lists import is_recordings
from ncca_scale.views.options import DETECT, ReadOptions
from ncca_scale.views.pairing.matching import BY_POSITION, HashedIds, examples, rows_for
from ncca_scale.views.pairing.orientation import in_columns
from ncca_scale.views.pairing.reordering import reordered
from ncca_scale.views.reshaping import transposed
from ncca_scale.views.selection import subset
from ncca_scale.views.sources import dimensions_of, job_context, open_for
from ncca_scale.views.staging import staged_view, write_pieces
from ncca_scale.views.table import piece_rows

_JUDGED_ROWS = (10, 1000)


def open_paired(
    sources: Mapping[str, Any],
    job: Job,
    options: ReadOptions = DETECT,
    expected: Mapping[str, Expected] | None = None,
    aside: Collection[str] = (),
) -> list[View]:
    """Return a view of each named source. Rows with the same number are one sample.

    The first view that has ids leads. The rows are those whose id is in every view that has ids,
    in its order, and a view without ids goes with it by position. Columns that are set ``aside``
    are left out of whichever view has them.
    """
    views = _opened(sources, job, options, expected or {}, aside)
    views, found = _found(views, job, options)
    if all(rows is None for rows in found):
        return views
    kept = np.flatnonzero(np.all([rows >= 0 for rows in found if rows is not None], axis=0))
    if len(kept) == 0:
        raise InputError(f"No id is in all of {', '.join(v.name for v in views if v.ids)}.")
    return [
        _matched(view, kept if rows is None else rows[kept], job)
        for view, rows in zip(views, found, strict=True)
    ]


def open_incomplete(
    sources: Mapping[str, Any],
    job: Job,
    options: ReadOptions = DETECT,
    expected: Mapping[str, Expected] | None = None,
    aside: Collection[str] = (),
) -> tuple[list[View], np.ndarray]:
    """Like `open_paired`, but keep the samples that some views lack.

    Also returns ``present``, of shape (samples, views). View ``i`` has, in order, the samples
    that ``present[:, i]`` marks. The leading view's samples come first.
    """
    views = _opened(sources, job, options, expected or {}, aside)
    leader = next((view for view in views if view.ids), views[0])
    known, samples = leader, []
    for at, view in enumerate(views):
        own, how = np.arange(view.n_rows), "id" if view is leader and view.ids else "position"
        if view.ids and view is not leader:
            rows, how = rows_for(HashedIds(view), HashedIds(known), options, job.warn)
            own = own if rows is None else rows
            if len(new := np.flatnonzero(own < 0)):
                own[new] = known.n_rows + np.arange(len(new))
                known = _with_ids_of(known, view, new, job)
        else:
            _check_positions(leader, view, views)
        samples.append(own)
        views[at] = view if view is leader else replace(view, paired_by=how)
    present = np.zeros((known.n_rows, len(views)), bool)
    for at, own in enumerate(samples):
        present[own, at] = True
    views = _reported(views, leader)
    return [
        _matched(v, np.argsort(own), job) for v, own in zip(views, samples, strict=True)
    ], present


def pairing_of(views: Iterable[View]) -> str:
    """Say how paired views' rows were brought together."""
    views = list(views)
    by_position = [view.name for view in views if view.paired_by == "position"]
    if not by_position:
        return "Rows were paired by id."
    named = [view.name for view in views if view.ids]
    if len(by_position) < len(views):
        return f"Rows were paired by position for {', '.join(by_position)}, and otherwise by id."
    reason = f", since only {named[0]} has ids" if len(named) == 1 else ""
    return f"Rows were paired by position{reason}."


def _opened(
    sources: Mapping[str, Any],
    job: Job,
    options: ReadOptions,
    expected: Mapping[str, Expected],
    aside: Collection[str],
) -> list[View]:
    ignored, dimension = options.ignore_columns or (), None
    if aside:
        options = replace(options, ignore_columns=(*ignored, *aside))
    if not options.sample_dim and not expected:
        dimension = shared_dimension(
            [*filter(None, map(dimensions_of, sources.values()))], job.warn
        )
    recordings = any(map(is_recordings, sources.values()))
    contexts = [
        replace(
            job_context(source, f"view {name}", job, options, expected.get(name)),
            sample_dim=dimension,
            recordings=recordings,
            aside=frozenset(aside) - {*ignored},
        )
        for name, source in sources.items()
    ]
    views = [open_for(job, *each) for each in zip(sources.values(), contexts, strict=True)]
    views = _without_group_ids(views, contexts, job)
    if not expected:
        report_second_axis(views, options.sample_dim or (), job.warn)
    met = {name for context in contexts for name in context.ignored}
    if not expected and (unknown := [name for name in ignored if name not in met]):
        job.warn(f"No view has the columns {listed(unknown)} that were to be ignored.")
    if (
        not expected
        and options.long_form
        and not any(view.reshaped == "long form" for view in views)
    ):
        raise InputError(f"No view has the columns {listed(options.long_form[1:])} of long_form.")
    if not expected:
        turned = zip(views, contexts, in_columns(views, options, job.warn), strict=True)
        views = [transposed(view, context) if turn else view for view, context, turn in turned]
    for view in views:
        if options.id_column is not None:
            _check_id_column(view, options.id_column, job)
        elif view.schema is None:
            _report_hidden_ids(view, views, job)
    return views


def _without_group_ids(views: list[View], contexts: list[Context], job: Job) -> list[View]:
    """A column that was set aside names the rows only if none of its values is repeated."""
    aside = {
        at: HashedIds(views[at]) for at, c in enumerate(contexts) if c.aside_ids and views[at].ids
    }
    repeated = {at: ids for at, ids in aside.items() if ids.repeats()}
    if len({ids.hashes.tobytes() for ids in repeated.values()}) > 1:
        job.warn(
            f"The column {listed([*contexts[min(repeated)].aside_ids])} differs between the views, "
            "yet rows were paired by position, since its values are repeated. Check their order."
        )
    return [replace(view, ids=None) if at in repeated else view for at, view in enumerate(views)]


def _found(
    views: list[View], job: Job, options: ReadOptions
) -> tuple[list[View], list[np.ndarray | None]]:
    """Note how each view is paired, and return its row for each of the leader's, if they differ."""
    leader = next((view for view in views if view.ids), views[0])
    hashed, labelled, found = HashedIds(leader), [], []
    for view in views:
        rows, how = None, "position"
        if view.ids and view is not leader:
            rows, how = rows_for(hashed, HashedIds(view), options, job.warn)
        if how == "position":
            _check_positions(leader, view, views)
        labelled.append(view if view is leader else replace(view, paired_by=how))
        found.append(rows)
    return _reported(labelled, leader), found


def _reported(views: list[View], leader: View) -> list[View]:
    how = "id" if any(view.paired_by == "id" for view in views) else "position"
    views = [replace(view, paired_by=how) if view is leader else view for view in views]
    if leader.ids and any(view.paired_by == "position" for view in views):
        logger.info("%s", pairing_of(views))
    return views


def _with_ids_of(known: View, view: View, rows: np.ndarray, job: Job) -> View:
    """Return a stand-in that has the ids of ``known``, and then those of some rows of ``view``."""
    requested = np.zeros(view.n_rows, bool)
    requested[rows] = True
    batches = (
        (np.zeros((len(ids), 1), bool), ids)
        for part in (known, subset(view, requested.__getitem__))
        for span in Partition.of_size(part.n_rows, 2**16)
        if part.ids and len(ids := part.ids.read(*span))
    )
    folder = job.folder(f"views/ids-{uuid4().hex}")
    return staged_view("the other views", folder, [write_pieces(folder, 0, batches)])


def _check_positions(leader: View, view: View, views: list[View]) -> None:
    x, y = sorted((leader, view), key=views.index)
    if x.recordings and y.recordings and x.recordings != y.recordings:
        raise InputError(
            f"The recordings of {x.name} have {listed(np.diff(x.recordings).tolist(), 10)} rows, "
            f"and those of {y.name} {listed(np.diff(y.recordings).tolist(), 10)}. Give both the "
            "same recordings, of the same lengths and in the same order."
        )
    if x.n_rows != y.n_rows:
        raise _unequal(x, y)


def _unequal(x: View, y: View) -> InputError:
    fix = "Give them one row for each pair, or ids to match by (--id-column)."
    if x.n_columns in (y.n_rows, y.n_columns) or y.n_columns == x.n_rows:
        fix += f" If the samples are in the columns, pass {TRANSPOSE}."
    if any(view.levels and view.n_rows > 1.9 * min(x.n_rows, y.n_rows) for view in (x, y)):
        fix += " If a table has one value in each row, pass --long-form (ReadOptions.long_form)."
    return InputError(
        f"The views have inconsistent numbers of samples: {x.name} has {x.n_rows:,} rows and "
        f"{y.name} has {y.n_rows:,}. {fix}"
    )


def _matched(view: View, rows: np.ndarray, job: Job) -> View:
    if len(rows) < view.n_rows:
        unmatched = np.flatnonzero(np.bincount(rows, minlength=view.n_rows) == 0)
        job.warn(
            f"{len(unmatched):,} of the {view.n_rows:,} rows of {view.name} are unmatched, and "
            f"were left out: another view lacks their ids ({examples(view, unmatched)}). "
            f"{BY_POSITION}"
        )
    elif (np.diff(rows) > 0).all():
        return view
    return reordered(view, rows, job)


def _check_id_column(view: View, requested: str, job: Job) -> None:
    if view.ids is None and view.columns is not None:
        raise InputError(
            f"{view.name} has no column {requested!r} to take ids from. "
            f"It has {listed(view.columns, 10)}."
        )
    if view.ids is None:
        job.warn(f"{view.name} has no ids, so rows were paired by position, not by {requested!r}.")


def _report_hidden_ids(view: View, views: list[View], job: Job) -> None:
    """Report a column that is a feature, but holds what ids do."""
    if not view.tabular or view.density is not None or view.n_columns < 2:
        return
    rows = view.raw(0, min(_JUDGED_ROWS[1], max(piece_rows(view), _JUDGED_ROWS[0])))
    if len(rows) < _JUDGED_ROWS[0]:
        return
    rows = np.where(np.isinf(rows), np.nan, rows.astype(np.float64))
    steps = np.diff(np.sort(rows, axis=0), axis=0)
    whole = (rows == np.round(rows)).all(axis=0)
    whole[list(view.levels)] = False
    # Measurements can be distinct whole numbers too, so one more sign is needed.
    telling = (steps == 1).all(axis=0) | (np.diff(rows, axis=0) > 0).all(axis=0)
    telling[0] |= not whole[1:].all()
    for other in views:
        if view.columns and other.columns and view.columns != other.columns:
            telling |= np.isin(view.columns, other.columns)
    for column in np.flatnonzero(whole & (steps > 0).all(axis=0) & telling)[:3]:
        job.warn(
            f"{view.name}: the column {view.label(column)} is used as a feature, but looks like an "
            "id: it holds a different whole number in each row. If it is one, name it with "
            "--id-column (ReadOptions.id_column)."
        )
