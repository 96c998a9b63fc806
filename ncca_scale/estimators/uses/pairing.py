"""Using the views together: one embedding, the fit of each pair, and the search for partners."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ncca_scale import settings, storage
from ncca_scale.embedding.driver import RowMap, spans
from ncca_scale.embedding.matching import MATCHING, matches
from ncca_scale.embedding.together import Combine, combined, evidence_of
from ncca_scale.estimators.uses.transforming import Transforming, paths_among
from ncca_scale.methods.pairs import joint
from ncca_scale.outputs import check_output, check_table, write_table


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
        out : path or fsspec URL, optional
            Write a .zarr, .npy, .parquet or .csv file with the ids, and return nothing.
        overwrite : bool
            Whether ``out`` may replace an earlier result.

        Returns
        -------
        ndarray
            The rows of ``X`` in their order, followed by those that only ``Y`` has.
        """
        sources = self._new_sources(X, Y, fewest=1)
        return self._combined(sources, confounds, self._joint, None, out, overwrite)

    def pair_scores(
        self,
        X: Any,
        Y: Any = None,
        *,
        confounds: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Return how well each pair fits. The lowest scores are the likeliest mix-ups.

        A score is the log of how much likelier the two embeddings are for a true pair than for a
        random one, so a true pair's is seldom far below 0. A sample that lacks a view has NaN. The
        arguments and the order of the rows are those of `transform_joint`.
        """
        sources, evidence = self._new_sources(X, Y), evidence_of(self._fitted())
        scores = self._combined(sources, confounds, evidence, ["pair_score"], out, overwrite)
        return None if scores is None else scores[:, 0]

    def match(
        self,
        X: Any,
        candidates: Any,
        k: int = 5,
        *,
        view: str | int = "x",
        target: str | int | None = None,
        confounds: Any = None,
        candidate_confounds: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Matches | None:
        """Find, for each row, the rows of the other view that have the highest `pair_scores`.

        Parameters
        ----------
        X, candidates : array, data frame, sparse matrix or path
            The search is exact. Its memory does not grow with the candidates.
        k : int
            Matches for each row, at most as many as there are candidates.
        view, target : str or int, optional
            The views of ``X`` and of the candidates: by default the first other.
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
        with self._job_for([X, candidates], MATCHING) as job:
            queries = driver.open(X, options, job, confounds)
            offered = other.open(candidates, options, job, candidate_confounds)
            found = matches(job, (driver, queries), (other, offered), min(k, offered.n_rows))
            if out is None:
                blocks = [*found]
                return Matches(*(np.concatenate([b[n] for b in blocks]) for n in Matches._fields))
            origin = {"model": driver.model.info["id"], "view": driver.view}
            write_table(
                out, ("id", "rank", "match", "score"), _long(found), origin, overwrite, inputs
            )
            return None

    def _combined(
        self,
        sources: Mapping[str, Any],
        confounds: Any,
        combine: Combine,
        columns: Sequence[str] | None,
        out: storage.PathLike | None,
        overwrite: bool,
    ) -> np.ndarray | None:
        drivers, inputs = [*map(self._driver, sources)], paths_among(sources.values())
        if out is not None:
            check_output(out, overwrite, inputs)
        with self._job_for(sources.values()) as job, job.stage("transform"):
            rows = combined(drivers, sources, confounds, combine, job, self._read_options)
            task = RowMap("transform", np.asarray, rows.n_columns, columns)
            if out is None:
                blocks = spans(rows, job.resources)
                return np.concatenate(job.map(partial(task.span, rows), blocks))
            how = {"overwrite": overwrite, "inputs": inputs, "attributes": {"view": [*sources]}}
            drivers[0].to_file(rows, out, job, lambda remote: task, **how)
            return None


def _long(blocks: Iterator[dict[str, np.ndarray]]) -> Iterator[list[np.ndarray]]:
    for block in blocks:
        rows, ranks = np.nonzero(~np.isnan(block["scores"]))
        yield [block["queries"][rows], ranks + 1, *(block[n][rows, ranks] for n in Matches._fields)]
