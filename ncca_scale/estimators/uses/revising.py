"""New models from a fitted one: a small copy, and one that has seen more pairs."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ncca_scale import settings, storage
from ncca_scale.embedding.driver import open_pairs
from ncca_scale.errors import InputError
from ncca_scale.estimators.uses.transforming import Transforming
from ncca_scale.fitting.description import Views
from ncca_scale.fitting.incomplete import Samples
from ncca_scale.model import (
    Model,
    check_destination,
    check_unchanged,
    keep,
    write_model,
)
from ncca_scale.model.arrays import size_of
from ncca_scale.revising.compact import compacted, compacting_needs, doubts
from ncca_scale.revising.update import Addition, updated, updating_needs
from ncca_scale.runtime.job import Job

_UNITS_FOR_A_COMPONENT = 8
_USUAL_UNITS = 256, 512
_MOST_UNITS = 4096


class Revising(Transforming):
    def compact(
        self,
        X: Any = None,
        Y: Any = None,
        *,
        confounds: Any = None,
        hidden: int | Sequence[int] | None = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Self:
        """Return a small, fast copy that holds no training row. This model stays as it is.

        Each view's map is replaced by a network that is fitted to it, unless it is linear.
        ``info_["compacted"]`` of the copy says what was lost.

        Parameters
        ----------
        X, Y : optional
            Held-out pairs, on which both models are scored. Nothing is learned from them.
        confounds : optional
            Those of these pairs, if the fit had any.
        hidden : int or sequence of int, optional
            The units of each hidden layer. By default two layers of 256, or more for many
            components.
        out : path or fsspec URL, optional
            Also write the copy there.
        overwrite : bool
            Whether ``out`` may replace a model.
        """
        model = self._full("made smaller")
        units = _layers(hidden, model.info["n_components"])
        if out is not None:
            check_destination(out, overwrite)
        with self._job(needs=compacting_needs(model, units)) as job:
            full = None if X is None and Y is None else self.correlations(X, Y, confounds=confounds)
            seed = model.info["settings"]["random_state"]
            small = self._holding(compacted(job, model, self._for_tasks(job), units, seed))
            record = small.info_["compacted"]
            record["full_bytes"] = size_of(model.arrays.contents)
            if full is not None:
                record |= _loss(full, small.correlations(X, Y, confounds=confounds))
            job.warnings += doubts(record)
        if out is not None:
            small.save(out, overwrite)
        return small

    def update(
        self,
        X: Any,
        Y: Any = None,
        *,
        confounds: Any = None,
        groups: Any = None,
        resolve: bool | None = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Self:
        """Add new pairs to this model, which keeps its coordinates. No old input is needed.

        The folder from which the model was loaded is left as it is. ``info_["updates"]`` lists
        what was added.

        Parameters
        ----------
        X, Y : array, data frame, sparse matrix or path
            The new pairs alone.
        confounds : optional
            Those of these pairs, if the fit had any. Their effects stay as they were learned.
        groups : optional
            Those of these rows, for a view that has lags. See `transform`.
        resolve : bool, optional
            For a model with neighbours. False inserts the pairs among the old ones, which is
            quick. True solves for all the pairs again, which can find new structure. By default
            it does so once the pairs have grown by a quarter, or if the new ones fit poorly.
        out : path or fsspec URL, optional
            Write the new model straight there, which saves a copy of a large one.
        overwrite : bool
            Whether ``out`` may replace a model, which may be this one's own folder.
        """
        model = self._full("updated")
        sources = self._new_sources(X, Y, fewest=len(model.info["views"]))
        resolve = settings.optional(settings.flag)("resolve", resolve)
        if out is not None:
            check_destination(out, overwrite)
            check_unchanged(out, model.source)
        method = self._method(self._checked())  # type: ignore[attr-defined]
        with self._job(needs=updating_needs(model)) as job:
            views, samples = self._opened_samples(sources, job, confounds, groups)
            new = Addition(views, method, resolve, samples)
            info, contents = updated(job, model, self._for_tasks(job), new)
            if out is not None:
                return self._adopt(write_model(job, out, info, contents, overwrite, model.source))
            with job.stage("save"):
                return self._adopt(Model(info, keep(job, contents, self.work_dir), model.source))

    def _opened_samples(
        self, sources: Mapping[str, Any], job: Job, confounds: Any, groups: Any
    ) -> tuple[Views, Samples | None]:
        drivers = [*map(self._driver, sources)]
        views = open_pairs(drivers, sources, job, self._read_options, confounds, groups)
        return dict(zip(sources, views, strict=True)), None

    def _full(self, wish: str) -> Model:
        if "compacted" in (model := self._fitted()).info:
            raise InputError(
                f"This is a small model, which holds no training rows and cannot be {wish}. Use "
                "the full model that it was made from, and compact the result."
            )
        return model

    def _for_tasks(self, job: Job) -> Model:
        model = self._fitted()
        driver = self._driver(next(iter(model.info["views"])))
        return driver.portable(model) if job.is_remote else model

    def _holding(self, model: Model) -> Self:
        """Return a copy of this estimator. `copy.copy` would read the whole model."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin._adopt(model)


def _layers(hidden: Any, n_components: int) -> tuple[int, ...]:
    if hidden is None:
        return (int(np.clip(_UNITS_FOR_A_COMPONENT * n_components, *_USUAL_UNITS)),) * 2
    layers = list(hidden) if np.ndim(hidden) == 1 and len(hidden) else [hidden]
    return tuple(settings.whole("hidden", each, highest=_MOST_UNITS) for each in layers)


def _loss(full: np.ndarray, small: np.ndarray) -> dict[str, Any]:
    return {
        "correlations": small.tolist(),
        "full_correlations": full.tolist(),
        "kept": float(small.sum() / full.sum()) if full.sum() > 0 else 1.0,
    }
