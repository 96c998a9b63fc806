"""The noisy-MNIST protocol: choose settings on tuning rows, then measure once on test rows."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xxhash
import zarr

from ncca_scale.errors import InputError
from ncca_scale.evaluation import clustering_accuracy, svm_error
from pipelines.paper.trials import Settings, Trials, add_trial_options, print_table

PROTOCOLS = {"disjoint": ("tune", "test"), "shared": ("tune_shared", "test_shared")}
"""The store's groups of tuning and test rows. Shared ones are new draws of training images."""
PIXELS = "pixels"
_LABELLED_SHARE = 0.1
_SPECTRAL_NEIGHBORS = (10, 20, 50)


@dataclass(frozen=True)
class Column:
    """A method's candidates. A *reading* of a fit sets its extension, and the components kept.

    With ``pilot_rows``, the fits compete on that many pairs and only the best is run in full.
    """

    method: str
    fits: Sequence[Settings]
    readings: Sequence[Settings]
    pilot_rows: int | None = None


@dataclass(frozen=True)
class Candidate:
    method: str
    rows: int
    fit: Settings
    reading: Settings


class Experiment:
    def __init__(self, options: argparse.Namespace) -> None:
        try:
            self._store: Any = zarr.open_group(options.store, mode="r")
            groups = ["train", *(group for pair in PROTOCOLS.values() for group in pair)]
            arrays: list[Any] = [
                self._store[f"{group}/{name}"] for group in groups for name in "xy"
            ]
        except (OSError, KeyError, ValueError):
            raise InputError(
                f"{options.store} is not a noisy-MNIST store. Write one with: ncca-scale dataset "
                "noisy-mnist --source IDX_FOLDER --out STORE"
            ) from None
        self.n_rows = options.pairs or arrays[0].shape[0]
        if not 0 < self.n_rows <= arrays[0].shape[0]:
            raise InputError(f"--pairs must be from 1 to the store's {arrays[0].shape[0]:,}.")
        data = [(array.shape, xxhash.xxh3_64_hexdigest(array[-1].tobytes())) for array in arrays]
        self._trials = Trials(options.results, data, options.workers, options.memory_limit)

    def choose(self, column: Column, protocol: str) -> Candidate:
        """Return the candidate with the least sum of SVM and k-means errors on the tuning rows."""

        def best(fits: Sequence[Settings], rows: int) -> Candidate:
            candidates = [
                Candidate(column.method, rows, f, r) for f in fits for r in column.readings
            ]
            return min(candidates, key=partial(self._tuning_error, PROTOCOLS[protocol][0]))

        fits = column.fits
        if column.pilot_rows and column.pilot_rows < self.n_rows:
            fits = [best(fits, column.pilot_rows).fit]
        return best(fits, self.n_rows)

    def test(self, chosen: Candidate, protocol: str) -> Settings:
        tune, test = PROTOCOLS[protocol]

        def measure() -> Settings:
            tuning = partial(clustering_accuracy, *self._embed(chosen, tune))
            neighbors = max(_SPECTRAL_NEIGHBORS, key=lambda k: tuning(n_neighbors=k))
            embedded = self._embed(chosen, test)
            return self._errors(chosen, *embedded) | {
                "spectral_accuracy": clustering_accuracy(*embedded, n_neighbors=neighbors),
                "spectral_neighbors": neighbors,
            }

        return self._trials.remember(vars(chosen) | {"on": test}, measure)

    def cost(self, chosen: Candidate) -> Settings:
        if chosen.method == PIXELS:
            return {"cpu_seconds": 0, "warnings": []}
        return self._trials.cost(chosen.method, chosen.fit, *self._views(chosen.rows))

    def _tuning_error(self, group: str, candidate: Candidate) -> float:
        errors = self._trials.remember(
            vars(candidate) | {"on": group},
            lambda: self._errors(candidate, *self._embed(candidate, group)),
        )
        return float(errors["svm_error"] + 1 - errors["kmeans_accuracy"])

    def _errors(self, candidate: Candidate, embedding: np.ndarray, labels: np.ndarray) -> Settings:
        # Training rows take the source images in turn, so the first tenth is as varied as any.
        labelled = slice(round(_LABELLED_SHARE * candidate.rows))
        if candidate.method == PIXELS:
            train = self._store["train/x"][labelled]
        else:
            train = np.asarray(self._model(candidate).embedding_x_[labelled])
        known = train[:, : embedding.shape[1]], self._store["train/labels"][labelled]
        penalty = candidate.reading.get("C", 1.0)
        return {
            "svm_error": svm_error(*known, embedding, labels, label_fraction=1, C=penalty),
            "kmeans_accuracy": clustering_accuracy(embedding, labels, method="kmeans"),
        }

    def _embed(self, candidate: Candidate, group: str) -> tuple[np.ndarray, np.ndarray]:
        rows, labels = self._store[f"{group}/x"][:], self._store[f"{group}/labels"][:]
        if candidate.method == PIXELS:
            return rows, labels
        extension = {k: v for k, v in candidate.reading.items() if k.startswith("extension")}
        embedding = self._model(candidate).set_params(**extension).transform(rows)
        return embedding[:, : candidate.reading.get("components")], labels

    def _model(self, candidate: Candidate) -> Any:
        return self._trials.model(candidate.method, candidate.fit, *self._views(candidate.rows))

    def _views(self, rows: int) -> list[Any]:
        views = [self._store[f"train/{letter}"] for letter in "xy"]
        return [v if rows == v.shape[0] else dask.array.from_zarr(v)[:rows] for v in views]


def add_options(parser: argparse.ArgumentParser, columns: Sequence[str], pairs: int | None) -> None:
    parser.add_argument("store", help="written by: ncca-scale dataset noisy-mnist")
    add_trial_options(parser, columns)
    parser.add_argument("--pairs", type=int, default=pairs, help="train on the first so many")
    parser.add_argument("--tune-only", action="store_true", help="stop before the test rows")


def run(options: argparse.Namespace, columns: Callable[[str], Mapping[str, Column]]) -> None:
    """Print the table and the chosen settings. ``columns`` gives a protocol's candidates."""
    experiment = Experiment(options)
    table: dict[str, dict[str, str]] = {}
    notes = []
    for name in options.columns:
        cells = table[name] = {}
        for protocol in PROTOCOLS:
            chosen = experiment.choose(columns(protocol)[name], protocol)
            cost = experiment.cost(chosen)
            notes.append(f"{name}, {protocol} sources: {chosen.fit | chosen.reading}")
            notes.extend(f"  warning: {message}" for message in cost["warnings"])
            if not options.tune_only:
                result = experiment.test(chosen, protocol)
                cells[f"{protocol}: SVM error, %"] = f"{100 * result['svm_error']:.2f}"
                for kind in ("spectral", "kmeans"):
                    accuracy = result[f"{kind}_accuracy"]
                    cells[f"{protocol}: {kind} accuracy, %"] = f"{100 * accuracy:.2f}"
            cells[f"{protocol}: fit, CPU seconds"] = f"{cost['cpu_seconds']:.0f}"
    print(
        f"Noisy MNIST, {experiment.n_rows:,} training pairs. Disjoint sources are the headline.\n"
    )
    print_table(table)
    print("", *notes, sep="\n")
