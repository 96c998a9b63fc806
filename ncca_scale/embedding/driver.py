"""The one driver of new rows: it checks them against the model, cuts them up, and maps them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.mapper import Mapper
from ncca_scale.errors import InputError
from ncca_scale.model import MemoryArrays, Model, keep
from ncca_scale.outputs import write_embedding
from ncca_scale.reduce.moments import Moments, moments_of
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.runner import active_client, open_runner
from ncca_scale.storage.partition import Partition
from ncca_scale.views import ReadOptions, View, check_columns, is_chunked, lazy_blocks, memory_view

_SENT_WITH_TASKS = 2**22  # Bytes. A larger model goes to workers through a folder.
_RAW_BYTES = 2**26
_MOST_ROWS = 2**16


@dataclass(frozen=True)
class Driver:
    """Sends rows of view ``view`` through a model. ``owner`` is what messages call the model."""

    model: Model
    view: str
    owner: str = "the model"
    work_dir: storage.PathLike | None = None

    def check(self, name: str, count: int, names: Sequence[str] | None) -> None:
        known = self.model.info["views"][self.view]
        try:
            check_columns(name, count, names, known["n_columns"], known["columns"], self.owner)
        except InputError as error:
            if count == 1 and names is None:
                raise InputError(
                    f"{error} Reshape your data with reshape(1, -1) if it is one row."
                ) from None
            raise

    def mapper(self, rows: Any, remote: bool = False) -> Mapper:
        """Return the mapper for a view, or lazy rows, whose columns are the model's."""
        self.check(rows.name, rows.n_columns, rows.columns)
        model = self.model
        if remote and isinstance(model.arrays, MemoryArrays):
            model = model.once("shared", self._shared)
        return model.once(self.view, partial(Mapper.of, model, self.view))

    def to_array(self, source: Any, options: ReadOptions) -> Any:
        """Return NumPy for rows in memory, which stay in this process; otherwise a dask array."""
        name, width = f"view {self.view}", self.model.info["n_components"]
        if is_chunked(source):
            lazy = lazy_blocks(source, name, options, block_rows)
            mapper = self.mapper(lazy, remote=active_client() is not None)
            return lazy.map(mapper, width, np.float32, "transform")
        rows = memory_view(source, name, options)
        embed: Callable[..., np.ndarray] = partial(self.mapper(rows).span, rows)
        if len(spans(rows, slots=2)) == 1:
            return embed((0, rows.n_rows))
        with open_runner(in_process=True) as runner:
            blocks = list(spans(rows, runner.resources.slots))
            return np.concatenate(runner.run("transform", embed, blocks, lambda: None))

    def to_file(self, rows: View, out: storage.PathLike, /, job: Job, **options: Any) -> None:
        """The options are those of `write_embedding`."""
        mapper, info = self.mapper(rows, job.runner.remote), self.model.info
        start, stop = options.get("rows") or (0, rows.n_rows)
        size = block_rows(rows.n_columns, stop - start, job.runner.resources.slots, rows.density)
        origin = {"model": info["id"], "view": self.view}
        options["attributes"] = origin | (options.get("attributes") or {})
        with job.stage("transform"):
            write_embedding(
                out, rows, mapper, info["n_components"], job, block_rows=size, **options
            )

    def _shared(self) -> Model:
        with open_job(in_process=True) as job:
            arrays = keep(job, self.model.arrays.contents, self.work_dir, _SENT_WITH_TASKS)
        return Model(self.model.info, arrays)


def block_rows(
    n_columns: int, n_rows: int = _MOST_ROWS, slots: int = 1, density: float | None = None
) -> int:
    """Return the rows for one task: many, so that they share cells, but some for every slot."""
    fitting = int(_RAW_BYTES / (4 * n_columns * (1 if density is None else 2 * density) + 4))
    return max(1, min(fitting, _MOST_ROWS, max(1024, -(-n_rows // slots))))


def spans(view: View, slots: int) -> Partition:
    return Partition.of_size(
        view.n_rows, block_rows(view.n_columns, view.n_rows, slots, view.density)
    )


def embedded_moments(job: Job, mappers: Sequence[Mapper], views: Sequence[View]) -> Moments:
    """Return the moments of the views' embeddings, side by side."""
    blocks = spans(views[0], job.runner.resources.slots)
    return job.fold(partial(_moments, mappers, views), blocks, add)


def _moments(mappers: Sequence[Mapper], views: Sequence[View], span: tuple[int, int]) -> Moments:
    return moments_of(
        [np.hstack([m.span(view, span) for m, view in zip(mappers, views, strict=True)])]
    )
