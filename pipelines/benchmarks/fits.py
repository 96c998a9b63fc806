"""Fits of noisy MNIST: against the peer, and at the edges of the memory limit."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from sklearn.neighbors import NearestNeighbors
from zarr.codecs import BloscCodec

from ncca_scale import load
from ncca_scale.evaluation import clustering_accuracy, svm_error
from pipelines.benchmarks import measure

SETTINGS = "--neighbors", 15, "--components", 9
_LIKE_FAISS = "--recall", 0.98
_LZ4 = BloscCodec(cname="lz4", shuffle="noshuffle")
_SAMPLE = 1000


def compare(store: Path, work: Path) -> None:
    """The FAISS script, then ours at its recall: plain, checked, assembled, with 112 components."""
    rounds = []
    for _ in range(3):  # In turn, so that a slow spell of the machine meets all alike.
        peer, stages = _peer(store, work, "faiss")
        run, info = _fit(store, work / "auto", *_LIKE_FAISS)
        checked, _ = _fit(store, work / "other", *_LIKE_FAISS, "--check")
        solving = sum(info["stages"][stage]["seconds"] for stage in ("balance", "svd"))
        solved = stages["balance"] + stages["svd"]
        rounds.append((peer.seconds, run.seconds, checked.seconds, solved, solving))
    script, plain, with_check, solved, solving = np.median(rounds, axis=0)
    print(f"  medians: {plain / script:.2f}× the peer's time")
    print(f"  balancing and SVD {solving / solved:.2f}× the peer's")
    print(f"  with the self-check {with_check / plain:.2f}× the plain fit")
    _judge_peer(store, work / "peer")
    _judge(store, work / "auto")
    for flags in (["--operator", "assembled"], ["--components", "112"]):
        other, _ = _fit(store, work / "other", *_LIKE_FAISS, *flags)
        print(f"  {other.seconds / plain:.2f}× the plain fit")


def descent(store: Path, work: Path) -> None:
    """The pynndescent script, then ours with the same search."""
    peer, _ = _peer(store, work, "pynndescent")
    _judge_peer(store, work / "peer")
    run, _ = _fit(store, work / "nndescent", "--search", "nndescent")
    print(f"  {run.seconds / peer.seconds:.2f}× the peer's time")
    _judge(store, work / "nndescent")


def workers(store: Path, work: Path) -> None:
    """Two workers on two cores against one on one: the medians of three runs each, in turn."""
    runs = [[_fit(store, work / "other", workers=n)[0].seconds for n in (1, 2)] for _ in range(3)]
    one, two = np.median(runs, axis=0)
    print(f"  {one / two:.2f}× faster")


def large(store: Path, work: Path) -> None:
    """Ten times the pairs, from the store named STORE-large."""
    small, big = (_fit(path, work / "other")[0].seconds for path in (store, Path(f"{store}-large")))
    print(f"  {big / small:.1f}× the time")


def release(store: Path, work: Path) -> None:
    """The default fit by the checkout in WORK/release and by this one, on 2 workers and on none."""
    for count in 2, 0:
        before, _ = _fit(
            store, work / "released", "--check", workers=count, checkout=work / "release"
        )
        now, _ = _fit(store, work / "other", "--check", workers=count)
        print(f"  {now.seconds / before.seconds:.2f}× the release's time")
    _judge(store, work / "released")
    _judge(store, work / "other")


def update(store: Path, work: Path) -> None:
    """The last eleventh of the pairs, added to a model of the rest, against a fit of all."""
    count = len(_read(store, "train/labels")) * 10 // 11
    for view in "xy":
        rows = _read(store, f"train/{view}")
        for name, part in (("old", rows[:count]), ("new", rows[count:])):
            zarr.create_array(
                work / f"{name}/train/{view}",
                data=part,
                chunks=(5000, 784),
                overwrite=True,
                compressors=_LZ4,
            )
    _fit(work / "old", work / "other", "--check")
    new = work / "new/train/x", work / "new/train/y"
    added = measure.command(
        "update", work / "other", *new, "--out", work / "updated", "--overwrite"
    )
    refit, _ = _fit(store, work / "refit", "--check")
    test = _read(store, "test/x"), _read(store, "test/y")
    scores = [load(work / name).score(*test) for name in ("other", "updated", "refit")]
    print(f"update: {added}\n  {added.seconds / refit.seconds:.0%} of the refit's time")
    print(
        "  held-out total correlation: before {:.3f}, updated {:.3f}, refitted {:.3f}".format(
            *scores
        )
    )


def _peer(store: Path, work: Path, search: str) -> tuple[measure.Run, dict]:
    shutil.rmtree(work / "peer", ignore_errors=True)
    run = measure.python(
        "-m", "pipelines.benchmarks.peer", store, work / "peer", "--search", search
    )
    stages = json.loads((work / "peer" / "stages.json").read_text())
    print(f"peer with {search}: {run}")
    measure.print_stages(stages)
    return run, stages


def _fit(store: Path, out: Path, *flags: object, **how: Any) -> tuple[measure.Run, dict]:
    return measure.fit(store / "train/x", store / "train/y", out, *SETTINGS, *flags, **how)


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
