"""Fits of noisy MNIST: against the peer, and at the edges of the memory limit."""

import json
import shutil
from pathlib import Path

import numpy as np
import zarr
from sklearn.neighbors import NearestNeighbors

from ncca_scale import load
from ncca_scale.evaluation import clustering_accuracy, svm_error
from pipelines.benchmarks import measure

SETTINGS = "--neighbors", 15, "--components", 9
_SAMPLE = 1000


def compare(store: Path, work: Path) -> None:
    """The peer, then the default search at recall 0.98, then pynndescent at 0.95."""
    shutil.rmtree(work / "peer", ignore_errors=True)
    peer = measure.python("-m", "pipelines.benchmarks.peer", store, work / "peer")
    stages = json.loads((work / "peer" / "stages.json").read_text())
    print(f"peer: {peer}")
    measure.print_stages(stages)
    _judge_peer(store, work / "peer")
    for name, flags in (("auto", ("--recall", 0.98)), ("nndescent", ("--search", "nndescent"))):
        run, info = _fit(store, work / name, *flags)
        solving = sum(info["stages"][stage]["seconds"] for stage in ("balance", "svd"))
        print(
            f"  {run.seconds / peer.seconds:.2f}× the peer's time; balancing and SVD "
            f"{solving / (stages['balance'] + stages['svd']):.2f}×"
        )
        _judge(store, work / name)


def assembled(store: Path, work: Path) -> None:
    """pynndescent with the assembled operator."""
    _fit(store, work / "assembled", "--search", "nndescent", "--operator", "assembled")
    _judge(store, work / "assembled")


def components(store: Path, work: Path) -> None:
    """112 components."""
    _fit(store, work / "components", "--components", 112)


def workers(store: Path, work: Path) -> None:
    """Two workers on two cores against one on one: the medians of three runs each, in turn."""
    runs = [[_fit(store, work / "workers", workers=n)[0].seconds for n in (1, 2)] for _ in range(3)]
    one, two = np.median(runs, axis=0)
    print(f"  {one / two:.2f}× faster")


def large(store: Path, work: Path) -> None:
    """Ten times the pairs, from the store named STORE-large."""
    small, big = (_fit(path, work / "large")[0].seconds for path in (store, Path(f"{store}-large")))
    print(f"  {big / small:.1f}× the time")


def _fit(store: Path, out: Path, *flags: object, workers: int = 2) -> tuple[measure.Run, dict]:
    return measure.fit(
        store / "train/x", store / "train/y", out, *SETTINGS, *flags, workers=workers
    )


def _read(store: Path, name: str) -> np.ndarray:
    return np.asarray(zarr.open_array(store / name, mode="r")[:])


def _judge(store: Path, model: Path) -> None:
    fitted = load(model)
    _print_accuracy(
        store, np.asarray(fitted.embedding_x_), fitted.transform(_read(store, "test/x"))
    )


def _judge_peer(store: Path, folder: Path) -> None:
    from pipelines.benchmarks.peer import K, affinities

    model = dict(np.load(folder / "model.npz"))
    for view in "yx":
        rows = model[f"rows_{view}"]
        exact = NearestNeighbors(n_neighbors=K, algorithm="brute").fit(rows)
        chosen = np.random.default_rng(0).choice(len(rows), _SAMPLE, replace=False)
        truth, found = exact.kneighbors(rows[chosen])[1], model[f"neighbors_{view}"][chosen]
        print(f"  recall of view {view}: {measure.recall(found, truth):.3f}")
    reduced = (_read(store, "test/x") - model["mean"]) @ model["projection"]
    distances, indices = exact.kneighbors(reduced.astype(np.float32))
    sums = affinities(indices, distances, len(rows)) @ model["table"]
    _print_accuracy(store, model["embedding"], sums[:, :-1] / sums[:, -1:])


def _print_accuracy(store: Path, training: np.ndarray, embedding: np.ndarray) -> None:
    labels = _read(store, "test/labels")
    error = svm_error(training, _read(store, "train/labels"), embedding, labels)
    accuracy = clustering_accuracy(embedding, labels, method="kmeans")
    print(f"  disjoint test images: SVM error {error:.2%}, k-means accuracy {accuracy:.2%}")
