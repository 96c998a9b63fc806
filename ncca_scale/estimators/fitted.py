"""What every fitted estimator can do: transform, score, save."""

import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError

from ncca_scale import storage
from ncca_scale.embedding.drift import drift
from ncca_scale.embedding.driver import Driver, embedded_moments
from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.estimators import settings
from ncca_scale.methods.cca import paired_correlations
from ncca_scale.model import MemoryArrays, Model, read_model, write_model
from ncca_scale.outputs import check_output
from ncca_scale.outputs.blocks import column_names
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.views import (
    ReadOptions,
    View,
    is_chunked,
    open_pair,
    open_view,
)
from ncca_scale.views.locations import is_path

VIEWS = ("x", "y")


class Fitted(TransformerMixin, BaseEstimator):
    _name: ClassVar[str]
    _live_settings: ClassVar[tuple[str, ...]] = ()
    """Settings that act on new rows only, and so may change after a fit."""

    read_options: ReadOptions | None
    work_dir: storage.PathLike | None
    verbose: bool
    _model: Model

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
        return self._driver("x").to_array(X, self._read_options)

    def transform_y(self, Y: Any) -> Any:
        """Embed rows of view y, as float32. Chunked input gives a lazy dask array."""
        return self._driver("y").to_array(Y, self._read_options)

    def transform_to(
        self, source: Any, out: storage.PathLike, *, view: str = "x", overwrite: bool = False
    ) -> None:
        """Embed rows of one view into a .zarr, .npy, .parquet or .csv file, with their ids."""
        driver, inputs = self._driver(view), list(filter(is_path, [source]))
        check_output(out, overwrite, inputs)
        with self._job() as job:
            rows = open_view(source, f"view {view}", job, self._read_options)
            driver.to_file(rows, out, job, overwrite=overwrite, inputs=inputs)

    def correlations(self, X: Any, Y: Any) -> np.ndarray:
        """Return each component's correlation between the two views, on these pairs."""
        with self._job(in_process=not (is_chunked(X) or is_chunked(Y))) as job:
            views = open_pair(X, Y, job, self._read_options)
            if views[0].n_rows < 2:
                raise InputError("A correlation needs at least 2 pairs; there is 1 sample.")
            mappers = [
                self._driver(name).mapper(view, job.runner.remote)
                for name, view in zip(VIEWS, views, strict=True)
            ]
            with job.stage("score"):
                return paired_correlations(embedded_moments(job, mappers, views))

    def score(self, X: Any, Y: Any = None, *, y: Any = None) -> float:
        """Return the sum of `correlations`. scikit-learn may pass the second view as ``y``."""
        return float(self.correlations(X, y if Y is None else Y).sum())

    def drift(self, source: Any, view: str = "x") -> float:
        """Return the rows' distance to the training rows, over the training rows' own: about 1."""
        self._driver(view)
        with self._job(in_process=not is_chunked(source)) as job:
            rows = open_view(source, f"view {view}", job, self._read_options)
            return self._drift(rows, view, job)

    def save(self, path: storage.PathLike, overwrite: bool = False) -> None:
        """Write the model to a folder or fsspec URL, whole or not at all."""
        model = self._fitted()
        with open_job(in_process=True) as job:
            write_model(job, path, model.info, model.arrays.contents, overwrite)
        if getattr(model.arrays, "url", "").startswith(f"{storage.locate(path)}/data-"):
            self._adopt(read_model(path))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the embedding's columns."""
        info = self._fitted().info
        if input_features is not None:
            self._driver("x").check("input_features", len(input_features), list(input_features))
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
        model = self._model
        live = settings.to_json({name: getattr(self, name) for name in self._live_settings})
        if (changed := model.info["settings"] | live) == model.info["settings"]:
            return model
        self._check_settings()

        def with_changes() -> Model:
            return Model(model.info | {"settings": changed, "id": uuid.uuid4().hex}, model.arrays)

        return model.once("live", with_changes, version=repr(live))

    def _check_settings(self) -> None:
        """Raise if a setting cannot be used."""

    def _warn(self) -> Self:
        for message in self.info_["warnings"]:
            warnings.warn(message, NCCAWarning, stacklevel=4)
        return self

    def _sources(self, X: Any, Y: Any) -> dict[str, Any]:
        if Y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. "
                "Give both views."
            )
        return dict(zip(VIEWS, (X, Y), strict=True))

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

    def _driver(self, view: str) -> Driver:
        model = self._fitted()
        view = settings.one_of("view", view, model.info["views"])
        return Driver(model, view, type(self).__name__, self.work_dir)

    def _write(
        self, source: View, view: str, out: storage.PathLike, job: Job, **options: Any
    ) -> None:
        self._driver(view).to_file(source, out, job, **options)

    def _drift(
        self, source: View, view: str, job: Job, rows: tuple[int, int] | None = None
    ) -> float:
        reducer = self._driver(view).mapper(source).reducer
        reference = self._model.arrays.read(f"{view}/reference")
        return drift(job, reducer, reference, source, *(rows or (0, source.n_rows)))
