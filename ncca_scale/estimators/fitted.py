"""What every fitted estimator can do: transform, score, save."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError

from ncca_scale import storage
from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.estimators import settings
from ncca_scale.methods import mapper
from ncca_scale.methods.base import LETTERS
from ncca_scale.methods.drift import drift
from ncca_scale.model import MemoryArrays, Model, keep, read_model, write_model
from ncca_scale.outputs import check_output, write_embedding
from ncca_scale.outputs.blocks import column_names
from ncca_scale.reduce.reducer import Reducer
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.runtime.runner import active_client, open_runner
from ncca_scale.views import (
    ReadOptions,
    View,
    check_columns,
    is_chunked,
    lazy_blocks,
    memory_view,
    open_pair,
    open_view,
)
from ncca_scale.views.locations import is_path

_SENT_WITH_TASKS = 2**22  # Bytes. A larger model goes to workers through a folder.


class Fitted(TransformerMixin, BaseEstimator):
    _method: ClassVar[str]
    _live_settings: ClassVar[tuple[str, ...]] = ()
    """Settings that act on new rows only, and so may change after a fit."""

    read_options: ReadOptions | None
    work_dir: storage.PathLike | None
    verbose: bool
    _model: Model

    def _extension(self, model: Model, letter: str) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function, which must pickle, from a view's reduced rows to their embedding."""
        raise NotImplementedError

    @property
    def embedding_x_(self) -> Any:
        """The embedding of view x's training rows: a dask array if the model is in a store."""
        return self._fitted().arrays.lazily("x/embedding")

    @property
    def embedding_y_(self) -> Any:
        """The embedding of view y's training rows: a dask array if the model is in a store."""
        return self._fitted().arrays.lazily("y/embedding")

    def transform(self, X: Any) -> Any:
        """Embed rows of view x, as float32. Chunked input gives a lazy dask array."""
        return self._transform(X, "x")

    def transform_y(self, Y: Any) -> Any:
        """Embed rows of view y, as float32. Chunked input gives a lazy dask array."""
        return self._transform(Y, "y")

    def transform_to(
        self, source: Any, out: storage.PathLike, *, view: str = "x", overwrite: bool = False
    ) -> None:
        """Embed rows of one view into a .zarr, .npy, .parquet or .csv file, with their ids."""
        letter, inputs = settings.one_of("view", view, LETTERS), list(filter(is_path, [source]))
        check_output(out, overwrite, inputs)
        with self._job() as job:
            rows = open_view(source, f"view {letter}", job, self._read_options)
            self._write(rows, letter, out, job, overwrite=overwrite, inputs=inputs)

    def correlations(self, X: Any, Y: Any) -> np.ndarray:
        """Return each component's correlation between the two views, on these pairs."""
        with self._job(in_process=not (is_chunked(X) or is_chunked(Y))) as job:
            views = open_pair(X, Y, job, self._read_options)
            if views[0].n_rows < 2:
                raise InputError("A correlation needs at least 2 pairs; there is 1 sample.")
            mappers = [
                self._mapper_for(v, letter, job.runner.remote)
                for v, letter in zip(views, LETTERS, strict=True)
            ]
            with job.stage("score"):
                return mapper.correlations(job, mappers, views)

    def score(self, X: Any, Y: Any = None, *, y: Any = None) -> float:
        """Return the sum of `correlations`. scikit-learn may pass the second view as ``y``."""
        return float(self.correlations(X, y if Y is None else Y).sum())

    def drift(self, source: Any, view: str = "x") -> float:
        """Return the rows' distance to the training rows, over the training rows' own: about 1."""
        letter = settings.one_of("view", view, LETTERS)
        with self._job(in_process=not is_chunked(source)) as job:
            return self._drift(
                open_view(source, f"view {letter}", job, self._read_options), letter, job
            )

    def save(self, path: storage.PathLike, overwrite: bool = False) -> None:
        """Write the model to a folder or fsspec URL, whole or not at all."""
        model = self._fitted()
        info = model.info
        live = settings.to_json({name: getattr(self, name) for name in self._live_settings})
        if (changed := info["settings"] | live) != info["settings"]:
            info = info | {"settings": changed, "id": uuid.uuid4().hex}
        with open_job(in_process=True) as job:
            write_model(job, path, info, model.arrays.contents, overwrite)
        if getattr(model.arrays, "url", "").startswith(f"{storage.locate(path)}/data-"):
            self._adopt(read_model(path))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the embedding's columns."""
        info = self._fitted().info
        if input_features is not None:
            self._check_columns("input_features", len(input_features), list(input_features), "x")
        return np.array(column_names(info["n_components"]), object)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the whole model, since its folder may be gone when it is opened."""
        state = {name: value for name, value in super().__getstate__().items() if name != "_model"}
        if hasattr(self, "_model"):
            state["_model"] = Model(self._model.info, MemoryArrays.of(self._model.arrays.contents))
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    @classmethod
    def _restored(cls, model: Model) -> Self:
        return cls(**settings.from_json(model.info["settings"]))._adopt(model)

    def _adopt(self, model: Model) -> Self:
        self._model, self.info_ = model, model.info
        self.singular_values_ = np.array(model.info["singular_values"])
        self.n_features_in_ = model.info["views"]["x"]["n_columns"]
        self.__dict__.pop("feature_names_in_", None)
        if columns := model.info["views"]["x"]["columns"]:
            self.feature_names_in_ = np.array(columns, object)
        return self

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._model

    @property
    def _read_options(self) -> ReadOptions:
        return self.read_options or ReadOptions()

    @contextmanager
    def _job(self, in_process: bool = False) -> Iterator[Job]:
        self._fitted()
        with (
            listening(Bars() if self.verbose else None),
            open_job(self.work_dir, None, in_process) as job,
        ):
            yield job
        for message in job.warnings:
            warnings.warn(message, NCCAWarning, stacklevel=4)

    def _check_columns(
        self, name: str, count: int, names: Sequence[str] | None, letter: str
    ) -> None:
        known = self._fitted().info["views"][letter]
        try:
            check_columns(
                name, count, names, known["n_columns"], known["columns"], type(self).__name__
            )
        except InputError as error:
            if count == 1 and names is None:
                raise InputError(
                    f"{error} Reshape your data with reshape(1, -1) if it is one row."
                ) from None
            raise

    def _mapper_for(self, view: Any, letter: str, remote: bool = False) -> mapper.Mapper:
        """Return the mapper for a view whose columns are the model's."""
        self._check_columns(view.name, view.n_columns, view.columns, letter)
        model = self._model
        if remote and isinstance(model.arrays, MemoryArrays):
            model = model.once("shared", partial(self._shared, model))
        live = repr([getattr(self, name) for name in self._live_settings])
        return model.once(letter, partial(self._new_mapper, model, letter), version=live)

    def _shared(self, model: Model) -> Model:
        with open_job(in_process=True) as job:
            return Model(
                model.info, keep(job, model.arrays.contents, self.work_dir, _SENT_WITH_TASKS)
            )

    def _new_mapper(self, model: Model, letter: str) -> mapper.Mapper:
        mean, projection = (
            model.arrays.read(f"{letter}/{part}") for part in ("mean", "projection")
        )
        reducer = Reducer(mean, projection, model.info["views"][letter]["cosine"])
        return mapper.Mapper(reducer, self._extension(model, letter), model.arrays.read("rotation"))

    def _transform(self, source: Any, letter: str) -> Any:
        name, width = f"view {letter}", self._fitted().info["n_components"]
        if is_chunked(source):
            lazy = lazy_blocks(source, name, self._read_options, mapper.block_rows)
            function = self._mapper_for(lazy, letter, remote=active_client() is not None)
            return lazy.map(function, width, np.float32, "transform")
        view = memory_view(source, name, self._read_options)
        embed = partial(self._mapper_for(view, letter).span, view)
        if len(mapper.spans(view, slots=2)) == 1:
            return embed((0, view.n_rows))
        with open_runner(in_process=True) as runner:
            blocks = list(mapper.spans(view, runner.resources.slots))
            return np.concatenate(runner.run("transform", embed, blocks, lambda: None))

    def _write(
        self, view: View, letter: str, out: storage.PathLike, job: Job, **options: Any
    ) -> None:
        """Write the view's embedding. The options are those of `write_embedding`."""
        function, info = self._mapper_for(view, letter, job.runner.remote), self._model.info
        start, stop = options.get("rows") or (0, view.n_rows)
        size = mapper.block_rows(
            view.n_columns, stop - start, job.runner.resources.slots, view.density
        )
        options["attributes"] = {
            "model": info["id"],
            "view": letter,
            **(options.get("attributes") or {}),
        }
        with job.stage("transform"):
            write_embedding(
                out, view, function, info["n_components"], job, block_rows=size, **options
            )

    def _drift(
        self, view: View, letter: str, job: Job, rows: tuple[int, int] | None = None
    ) -> float:
        reducer = self._mapper_for(view, letter).reducer
        reference = self._model.arrays.read(f"{letter}/reference")
        return drift(job, reducer, reference, view, *(rows or (0, view.n_rows)))
