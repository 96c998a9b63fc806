"""Using the views together: one embedding, the fit of each pair, and the search for partners."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ncca_scale import settings, storage
from ncca_scale.embedding.catalogue import (
    Catalogue,
    best_matches,
    catalogue_of,
    open_candidates,
    report_embedded,
)
from ncca_scale.embedding.driver import Driver, RowMap, spans
from ncca_scale.embedding.labels import by_sample, gets_labels
from ncca_scale.embedding.matching import MATCHING, matches
from ncca_scale.embedding.together import Combine, combined, evidence_of
from ncca_scale.errors import InputError
from ncca_scale.estimators.uses.transforming import Transforming, paths_among
from ncca_scale.methods.pairs import joint
from ncca_scale.outputs import check_output, check_table, write_table
from ncca_scale.outputs.labelled import components
from ncca_scale.views import is_chunked
from ncca_scale.views.fields import Field


class Matches(NamedTuple):
    """For each row, the ``ids`` of its best candidates and their ``scores``, best first."""

    ids: np.ndarray
    scores: np.ndarray


class Pairing(Transforming):
    _joint = staticmethod(joint)

    def transform_joint(
        self,
        X: Any,
        Y: Any = None,
        *,
        confounds: Any = None,
        groups: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Return one embedding from both views: the mean of theirs.

        A sample that lacks a view gets the other's embedding. It lacks a view if its row there is
        all NaN, or its id is not there, or that view is None.

        Parameters
        ----------
        X, Y : array, data frame, sparse matrix or path
        confounds : optional
            Those of these samples, if the fit had any.
        groups : optional
            Those of these rows, for a view that has lags. See `transform`.
        out : path or fsspec URL, optional
            Write a .zarr, .npy, .nc, .parquet or .csv file with the ids, and return nothing.
        overwrite : bool
            Whether ``out`` may replace an earlier result.

        Returns
        -------
        ndarray
            The rows of ``X`` in their order, followed by those that only ``Y`` has.
        """
        sources = self._new_sources(X, Y, fewest=1)
        return self._combined(sources, confounds, groups, self._joint, None, out, overwrite)

    def pair_scores(
        self,
        X: Any,
        Y: Any = None,
        *,
        confounds: Any = None,
        groups: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Return how well each pair fits. The lowest scores are the likeliest mix-ups.

        A score is the log of how much likelier the two embeddings are for a true pair than for a
        random one, so a true pair's is seldom far below 0. A sample that lacks a view has NaN. The
        arguments and the order of the rows are those of `transform_joint`.
        """
        sources, evidence = self._new_sources(X, Y), evidence_of(self._fitted())
        return self._combined(sources, confounds, groups, evidence, "pair_score", out, overwrite)

    def match(
        self,
        X: Any,
        candidates: Any,
        k: int = 5,
        *,
        view: str | int = "x",
        target: str | int | None = None,
        embedded: bool = False,
        confounds: Any = None,
        candidate_confounds: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Matches | None:
        """Find, for each row, the rows of the other view that have the highest `pair_scores`.

        Parameters
        ----------
        X, candidates : array, data frame, sparse matrix or path
            The search is exact. Its memory does not grow with the candidates. For many
            calls, give a `catalogue` as the candidates.
        k : int
            Matches for each row, at most as many as there are candidates.
        view, target : str or int, optional
            The views of ``X`` and of the candidates: by default the first other.
        embedded : bool
            Whether the candidates are embeddings, as `transform` gave or `transform_to` stored.
        confounds, candidate_confounds : optional
            Those of each side, if the fit had any.
        out : path or fsspec URL, optional
            Write a .parquet or .csv table of ``id``, ``rank``, ``match`` and ``score``, and return
            nothing.
        overwrite : bool
            Whether ``out`` may replace an earlier result.

        Returns
        -------
        (ids, scores)
            A named pair of arrays of shape (rows, k). Candidates without ids go by their numbers,
            from 0.
        """
        driver, other, k = self._driver(view), self._other(view, target), settings.neighbors("k", k)
        inputs, options = paths_among([X, candidates]), self._read_options
        if out is not None:
            check_table(out, overwrite, inputs)
        if settings.flag("embedded", embedded) or isinstance(candidates, Catalogue):
            if candidate_confounds is not None:
                raise InputError("Embedded candidates have had their confounds removed. Give none.")
            if not any(map(is_chunked, (X, candidates))) and not isinstance(candidates, Catalogue):
                candidates = catalogue_of(other, candidates)
        with ExitStack() as stack:
            if isinstance(candidates, Catalogue):
                _check_catalogue(candidates, driver, None if target is None else other.view)
                found = best_matches(
                    candidates, driver, driver.open(X, options, None, confounds), k
                )
            else:
                job = stack.enter_context(self._job_for([X, candidates], MATCHING))
                queries = driver.open(X, options, job, confounds)
                if embedded:
                    offered = open_candidates(other, candidates, job)
                else:
                    report_embedded(other, candidates, job)
                    offered = other.open(candidates, options, job, candidate_confounds)
                side = None if embedded else other, offered
                found = matches(job, (driver, queries), side, min(k, offered.n_rows))
            if out is None:
                blocks = [*found]
                return Matches(*(np.concatenate([b[n] for b in blocks]) for n in Matches._fields))
            origin = {"model": driver.model.info["id"], "view": driver.view}
            write_table(
                out, ("id", "rank", "match", "score"), _long(found), origin, overwrite, inputs
            )
            return None

    def catalogue(self, embedding: Any, *, view: str | int = "y") -> Catalogue:
        """Hold embedded candidates in memory, ready for `match` or for an index of your own.

        Parameters
        ----------
        embedding : array or path
            What `transform` gave for the candidates, or `transform_to` stored, with its ids.
        view : str or int
            The candidates' view.
        """
        return catalogue_of(self._driver(view), embedding)

    def query_vectors(self, embedding: Any) -> np.ndarray:
        """Return vectors whose inner products with a `catalogue`'s are the scores of `match`.

        Parameters
        ----------
        embedding : array of shape (rows, n_components)
            What `transform` gave for the queries.
        """
        rows, count = np.asarray(embedding), self._fitted().info["n_components"]
        if rows.ndim != 2 or rows.shape[1] != count:
            raise InputError(
                f"The embedding has the shape {rows.shape}, and the model has {count} components. "
                "Give what transform returned for the queries."
            )
        return evidence_of(self._fitted()).query_vectors(rows)

    def _combined(
        self,
        sources: Mapping[str, Any],
        confounds: Any,
        groups: Any,
        combine: Combine,
        name: str | None,
        out: storage.PathLike | None,
        overwrite: bool,
    ) -> Any:
        """``name`` is that of a single number for each sample. Otherwise they are components."""
        drivers, inputs = [*map(self._driver, sources)], paths_among(sources.values())
        if out is not None:
            check_output(out, overwrite, inputs)
        with self._job_for(sources.values()) as job, job.stage("transform"):
            rows = combined(drivers, sources, confounds, combine, job, self._read_options, groups)
            fields = [Field(name, {}, {}, {}) if name else components(rows.n_columns)]
            task = RowMap(
                "transform", np.asarray, rows.n_columns, [name] if name else None, fields=fields
            )
            if out is None:
                blocks = spans(rows, job.resources)
                values = np.concatenate(job.map(partial(task.span, rows), blocks))
                if gets_labels(drivers[0], first := next(iter(sources.values()))):
                    return by_sample(values, fields, drivers[0], first, self._read_options)
                return values[:, 0] if name else values
            how = {"overwrite": overwrite, "inputs": inputs, "attributes": {"view": [*sources]}}
            drivers[0].to_file(rows, out, job, lambda remote: task, **how)
            return None


def _check_catalogue(catalogue: Catalogue, driver: Driver, target: str | None) -> None:
    if catalogue.model != driver.model.info["id"]:
        raise InputError("The catalogue is another model's. Make it again with this one.")
    if catalogue.view == driver.view or catalogue.view != (target or catalogue.view):
        raise InputError(
            f"The catalogue is of view {catalogue.view}. Name the queries' view with view, which "
            "has to be another, and leave out target."
        )


def _long(blocks: Iterator[dict[str, np.ndarray]]) -> Iterator[list[np.ndarray]]:
    for block in blocks:
        rows, ranks = np.nonzero(~np.isnan(block["scores"]))
        yield [block["queries"][rows], ranks + 1, *(block[n][rows, ranks] for n in Matches._fields)]
