"""An estimator that holds a model: its state, its storage, and the way to its driver."""

import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ncca_scale import settings, storage
from ncca_scale.embedding.driver import Driver, open_pairs, view_name
from ncca_scale.embedding.needs import Needs, check_needs
from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.model import MemoryArrays, Model, write_model
from ncca_scale.runtime.job import Job, open_job
from ncca_scale.runtime.progress import Bars, listening
from ncca_scale.views import ReadOptions, View, is_chunked

VIEWS = ("x", "y")


class ModelHolder(BaseEstimator):
    _name: ClassVar[str]
    _live_settings: ClassVar[tuple[str, ...]] = ()
    """Settings that act on new rows only, and so may change after a fit."""

    read_options: ReadOptions | None
    work_dir: storage.PathLike | None
    verbose: bool
    missing: str | None = None
    _model: Model

    def save(self, path: storage.PathLike, overwrite: bool = False) -> None:
        """Write the model to a folder or fsspec URL, whole or not at all."""
        model = self._fitted()
        is_updated = model.source is not None and model.source[1] != self._model.info["id"]
        source = model.source if is_updated else None
        with open_job(in_process=True) as job:
            stored = write_model(job, path, model.info, model.arrays.contents, overwrite, source)
        if getattr(model.arrays, "url", "").startswith(f"{storage.locate(path)}/data-"):
            self._adopt(stored)
        elif model.source is None or model.is_from(path):
            self._model = replace(self._model, source=stored.source)

    def _store(self, arguments: Mapping[str, Any]) -> None:
        """Keep each argument of ``__init__`` under its name, as scikit-learn expects."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the whole model, since its folder may be gone when it is opened."""
        state = {name: value for name, value in super().__getstate__().items() if name != "_model"}
        if hasattr(self, "_model"):
            state["_model"] = Model(self._model.info, MemoryArrays.of(self._model.arrays.contents))
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    @classmethod
    def _restored(cls, model: Model) -> Self:
        values, views = settings.from_json(model.info["settings"]), model.info["views"]
        if settings.STORED_WEIGHTS in np.ravel([values.get("column_weights")]):
            values["column_weights"] = tuple(
                model.arrays.read(f"{name}/column_weights") if view["weighted"] else None
                for name, view in views.items()
            )
        return cls(**values)._adopt(model)

    def _adopt(self, model: Model) -> Self:
        self._model, self.info_ = model, model.info
        self.singular_values_ = np.array(model.info["singular_values"])
        first = next(iter(model.info["views"].values()))
        self.n_features_in_ = first["n_columns"]
        self.__dict__.pop("feature_names_in_", None)
        if columns := first["columns"]:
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
            info = model.info | {"settings": changed, "id": uuid.uuid4().hex}
            return Model(info, model.arrays, model.source)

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

    def _new_sources(self, X: Any, Y: Any, fewest: int = 2) -> dict[str, Any]:
        """Return new rows by the names of the model's views: all but those that are None."""
        found = self._sources(X, Y) if fewest > 1 else dict(zip(VIEWS, (X, Y), strict=True))
        return self._at_least(fewest, found)

    def _at_least(self, fewest: int, sources: Mapping[str, Any]) -> dict[str, Any]:
        present = {name: rows for name, rows in sources.items() if rows is not None}
        if len(present) < fewest:
            names = ", ".join(self._fitted().info["views"])
            raise InputError(f"Give the rows of at least {fewest} of the views {names}.")
        return present

    @property
    def _read_options(self) -> ReadOptions:
        options, missing = self.read_options or ReadOptions(), self.missing
        if not isinstance(options, ReadOptions):
            raise InputError(f"read_options is {options!r}; use a ReadOptions, or None.")
        return options if missing is None else replace(options, missing=missing)

    @contextmanager
    def _job(self, in_process: bool = False, needs: Needs | None = None) -> Iterator[Job]:
        model = self._fitted()
        with (
            listening(Bars() if self.verbose else None),
            open_job(self.work_dir, None, in_process) as job,
        ):
            check_needs(job, model, needs or Needs())
            yield job
        for message in job.warnings:
            warnings.warn(message, NCCAWarning, stacklevel=4)

    def _driver(self, view: str | int) -> Driver:
        model = self._fitted()
        name = view_name([*model.info["views"]], view)
        return Driver(model, name, type(self).__name__, self.work_dir)

    def _job_for(
        self, sources: Iterable[Any], needs: Needs | None = None
    ) -> AbstractContextManager[Job]:
        """Rows in memory stay in this process."""
        return self._job(not any(map(is_chunked, sources)), needs)

    def _paired(
        self, sources: Mapping[str, Any], job: Job, confounds: Any = None, groups: Any = None
    ) -> tuple[list[Driver], list[View]]:
        """Return each source's driver, and the samples that all of them have."""
        drivers = [self._driver(name) for name in sources]
        views = open_pairs(drivers, sources, job, self._read_options, confounds, groups)
        if views[0].n_rows < 2:
            raise InputError("A correlation needs at least 2 pairs; there is 1 sample.")
        return drivers, views

    def _other(self, view: str | int, other: str | int | None = None) -> Driver:
        """Return the driver of ``other``, which by default is the first view but ``view``."""
        own = self._driver(view).view
        if other is None:
            other = next(name for name in self._model.info["views"] if name != own)
        if (driver := self._driver(other)).view == own:
            raise InputError(f"Both views are {own!r}. Name two different ones.")
        return driver
