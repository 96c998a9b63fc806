"""The one driver of new rows: it conforms them to the model, cuts them up, and maps them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.needs import Needs, check_needs
from ncca_scale.errors import InputError
from ncca_scale.model import MemoryArrays, Model, keep
from ncca_scale.model.arrays import embedding_part
from ncca_scale.outputs import write_embedding
from ncca_scale.partition import Partition
from ncca_scale.reduce.moments import Moments, moments_of
from ncca_scale.runtime.engine import Round, active_client, in_process_engine
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.resources import Resources
from ncca_scale.runtime.use_plan import embedding_block_bytes
from ncca_scale.stages.chain import Chain
from ncca_scale.stages.listing import chain_of
from ncca_scale.storage.blocks import new_root
from ncca_scale.views import (
    Confounds,
    Imputer,
    ReadOptions,
    Rows,
    Schema,
    View,
    check_columns,
    is_chunked,
    lazy_blocks,
    nan_for_gaps,
    open_new,
    open_new_incomplete,
    open_new_pairs,
    read_columns,
    with_confounds,
)
from ncca_scale.views.features.history import with_history
from ncca_scale.views.features.lags import new_windows
from ncca_scale.views.fields import Field
from ncca_scale.views.labels import group_codes

_SENT_WITH_TASKS = 2**22  # Bytes. A larger model goes to workers through a folder.
_RAW_BYTES = 2**26
_MOST_ROWS = 2**16
_TWO_SLOTS = Resources(2, 1, 2**32)


@dataclass(frozen=True)
class RowMap:
    """What becomes of each row: ``width`` values, or NaN for a row whose ``gaps`` are let in."""

    stage: str
    function: Callable[[Rows], np.ndarray]
    width: int
    columns: Sequence[str] | None = None  # Unless they are components.
    gaps: bool = False
    fields: Sequence[Field] = ()  # Those whose cells the columns are.

    def __call__(self, rows: Rows) -> np.ndarray:
        return nan_for_gaps(self.function, self.width, rows) if self.gaps else self.function(rows)

    def span(self, view: View, span: tuple[int, int]) -> np.ndarray:
        return self(view.read(*span))


Making = Callable[[bool], RowMap]
"""Makes a map, given whether it has to travel to other processes."""


@dataclass(frozen=True)
class Driver:
    """Sends rows of view ``view`` through a model. ``owner`` is what messages call the model."""

    model: Model
    view: str
    owner: str = "the model"
    work_dir: storage.PathLike | None = None

    @property
    def name(self) -> str:
        return f"view {self.view}"

    @property
    def schema(self) -> Schema:
        return self.model.once(f"schema/{self.view}", self._schema, version=self.owner)

    def check(self, name: str, count: int, names: Sequence[str] | None) -> None:
        check_columns(name, count, names, self.schema.n_columns, self.schema.columns, self.owner)

    def open(
        self,
        source: Any,
        options: ReadOptions,
        job: Job | None = None,
        confounds: Any = None,
        groups: Any = None,
        **how: Any,
    ) -> View:
        """Return new rows as the chain takes them. ``how`` is for `open_new`."""
        rows = open_new(source, self.name, self.schema, options, job, **how)
        windows = in_windows([rows], [source], groups, options, job)
        return self.confounded(windows, [source], confounds, options, job)[0]

    def confounded(
        self,
        views: Sequence[View],
        sources: Sequence[Any],
        confounds: Any,
        options: ReadOptions,
        job: Job | None,
        are_paired: bool = True,
    ) -> list[View]:
        """Put the design of the model's confounds, if it has any, beside each view."""
        if not are_paired:
            own = zip(views, sources, strict=True)
            return [self.confounded([v], [s], confounds, options, job)[0] for v, s in own]
        if job and (overhead := max(view.read_overhead for view in views)) > _RAW_BYTES:
            check_needs(job, self.model, Needs(), 2 * overhead)
        if not (terms := self.model.info.get("confounds")):
            if confounds is not None:
                raise InputError(
                    "The model was fitted without confounds, so it cannot remove them. Give them "
                    "to the fit too."
                )
            return list(views)
        design = Confounds(terms).of_new_rows(confounds, sources, views, options, job)
        return [with_confounds(replace(view, confounds=design)) for view in views]

    def chain(self, remote: bool = False) -> Chain:
        model = self.portable(self.model) if remote else self.model
        return chain_of(model, self.view)

    def portable(self, model: Model) -> Model:
        """Return the model, or another made from it, in a form that pickles small."""
        if not isinstance(model.arrays, MemoryArrays):
            return model
        return model.once("shared", partial(_shared, model, self.work_dir))

    def mapped(self, view: View, remote: bool) -> Callable[[int, int], np.ndarray]:
        """Return what embeds any range of rows from `open`, however long."""
        return partial(_in_steps, replace(self.embedding(remote), gaps=view.allows_gaps), view)

    def embedding(self, remote: bool) -> RowMap:
        return RowMap("transform", self.chain(remote=remote), self.model.info["n_components"])

    def to_array(
        self,
        source: Any,
        options: ReadOptions,
        making: Making | None = None,
        confounds: Any = None,
        groups: Any = None,
    ) -> Any:
        """Return NumPy for rows in memory, which stay in this process; otherwise a dask array."""
        making = making or self.embedding
        if is_chunked(source):
            task = replace(making(active_client() is not None), gaps=options.missing == "drop")
            size = partial(block_rows, width=task.width)
            if confounds is not None or self.model.info.get("confounds") or self.schema.window:
                source = self.open(source, options, None, confounds, groups)
            lazy = lazy_blocks(source, self.name, options, size, self.schema)
            return lazy.map(task, task.width, np.float32, task.stage)
        rows = self.open(source, options, None, confounds, groups)
        task = replace(making(False), gaps=rows.allows_gaps)
        if len(spans(rows, _TWO_SLOTS, task.width)) == 1:
            return task.span(rows, (0, rows.n_rows))
        with in_process_engine(new_root(), "") as engine:
            blocks = list(spans(rows, engine.resources, task.width))
            parts = engine.run(Round(task.stage, partial(task.span, rows), blocks))
            return np.concatenate(parts)

    def to_file(
        self,
        rows: View,
        out: storage.PathLike,
        /,
        job: Job,
        making: Making | None = None,
        **options: Any,
    ) -> None:
        """Map rows from `open`. The options are those of `write_embedding`."""
        task = replace((making or self.embedding)(job.is_remote), gaps=rows.allows_gaps)
        start, stop = options.get("rows") or (0, rows.n_rows)
        size = block_rows(rows.n_columns, stop - start, job.resources, rows.density, task.width)
        origin = {"model": self.model.info["id"], "view": self.view}
        options["attributes"] = origin | (options.get("attributes") or {})
        options |= {"columns": task.columns, "fields": task.fields}
        with job.stage(task.stage):
            write_embedding(out, rows, task, task.width, job, block_rows=size, **options)

    @property
    def stored_schema(self) -> Schema:
        return Schema.restored(self.model.info["views"][self.view], self._read, self.owner)

    def _schema(self) -> Schema:
        described, schema = self.model.info["views"][self.view], self.stored_schema
        if schema.imputer or described["cosine"] or described.get("normalize"):
            return schema
        return replace(schema, imputer=Imputer.of_means(self._read("mean")[schema.present]))

    def _read(self, name: str) -> np.ndarray:
        return self.model.arrays.read(f"{self.view}/{name}")


def in_windows(
    views: Sequence[View],
    sources: Sequence[Any],
    groups: Any,
    options: ReadOptions,
    job: Job | None,
) -> list[View]:
    """Put lags beside the paired rows of each view that has any.

    Without ``groups``, they are the columns that named them in the fit, if the rows have those.
    """
    if not (windows := [view.schema.window for view in views if view.schema.window]):
        return list(views)

    def groups_of(inputs: Sequence[Any], *rows: View) -> np.ndarray | None:
        read = partial(read_columns, what="groups", sources=inputs, views=rows, options=options)
        if groups is not None:
            return group_codes(read(groups))
        if windows[0].groups:
            with suppress(InputError):
                return group_codes(read(list(windows[0].groups)))
        return next((found for view in rows if (found := view.groups()) is not None), None)

    codes, stacked = groups_of(sources, *views), partial(new_windows, job=job)
    return [
        with_history(view, source, codes, partial(groups_of, [source]), stacked, options, job)
        if view.schema.window
        else view
        for view, source in zip(views, sources, strict=True)
    ]


def open_pairs(
    drivers: Sequence[Driver],
    sources: Mapping[str, Any],
    job: Job,
    options: ReadOptions,
    confounds: Any = None,
    groups: Any = None,
) -> list[View]:
    """Return the samples that all the sources have, as the chains take them."""
    views = open_new_pairs(sources, {d.view: d.schema for d in drivers}, job, options)
    views = in_windows(views, [*sources.values()], groups, options, job)
    return drivers[0].confounded(views, [*sources.values()], confounds, options, job)


def open_samples(
    drivers: Sequence[Driver],
    sources: Mapping[str, Any],
    job: Job,
    options: ReadOptions,
    confounds: Any = None,
    groups: Any = None,
) -> tuple[list[View], np.ndarray]:
    """Like `open_pairs`, with each view's own rows, and which views each sample has."""
    views, present = open_new_incomplete(sources, {d.view: d.schema for d in drivers}, job, options)
    inputs, are_paired = [*sources.values()], bool(present.all())
    own = [([view], [source]) for view, source in zip(views, inputs, strict=True)]
    sets = [(views, inputs)] if are_paired else own
    views = [view for each in sets for view in in_windows(*each, groups, options, job)]
    return drivers[0].confounded(views, inputs, confounds, options, job, are_paired), present


def view_name(names: Sequence[str], view: Any) -> str:
    """A view goes by its name, by its number from 0, or as x or y if it is the first or second."""
    known = dict(zip("xy", names, strict=False)) | {str(at): name for at, name in enumerate(names)}
    if (name := (known | {name: name for name in names}).get(str(view))) is None:
        raise InputError(f"view is {view!r}; use one of {', '.join(map(repr, names))}.")
    return name


def block_rows(
    n_columns: int,
    n_rows: int = _MOST_ROWS,
    resources: Resources | None = None,
    density: float | None = None,
    width: int = 0,
) -> int:
    """Return the rows for one task: many, so that they share cells, but some for every slot."""
    size, slots = (
        (embedding_block_bytes(resources), resources.slots) if resources else (_RAW_BYTES, 1)
    )
    read = 4 * n_columns * (1 if density is None else 2 * density) + 4
    fitting = int(size / max(read, 8 * width, _RAW_BYTES / _MOST_ROWS))
    return max(1, min(fitting, max(1024, -(-n_rows // slots))))


def spans(view: View, resources: Resources | None, width: int = 0) -> Partition:
    return Partition.of_size(
        view.n_rows, block_rows(view.n_columns, view.n_rows, resources, view.density, width)
    )


def embedded_moments(job: Job, chains: Sequence[Chain], views: Sequence[View]) -> Moments:
    """Return the moments of the views' embeddings, side by side."""
    blocks = spans(views[0], job.resources)
    return job.map_reduce(partial(_moments, chains, views), blocks, add)


def _moments(chains: Sequence[Chain], views: Sequence[View], span: tuple[int, int]) -> Moments:
    return moments_of(
        [np.hstack([m.span(view, span) for m, view in zip(chains, views, strict=True)])]
    )


def _in_steps(task: RowMap, view: View, start: int, stop: int) -> np.ndarray:
    step = block_rows(view.n_columns, density=view.density)
    parts = [task.span(view, (at, min(at + step, stop))) for at in range(start, stop, step)]
    return np.concatenate([np.empty((0, task.width), np.float32), *parts])


def _shared(model: Model, work_dir: storage.PathLike | None) -> Model:
    needed = embedding_part(model.arrays.contents)
    with open_job(in_process=True) as job:
        return Model(model.info, keep(job, needed, work_dir, _SENT_WITH_TASKS))
