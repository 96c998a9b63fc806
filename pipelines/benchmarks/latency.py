"""New rows, small fits, and the machine's own limits."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from ncca_scale import NCCA, load
from ncca_scale.datasets import make_noisy_digits
from ncca_scale.neighbors.base import ids_of
from ncca_scale.stages.listing import chain_of
from pipelines.benchmarks import measure, peer

_K = 15


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the median time of a call."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def single(store: Path, work: Path) -> None:
    """One row on a loaded model, 1,000 rows in a new process, and a fit of 2,000. After compare."""
    rows = np.asarray(zarr.open_array(store / "test/x", mode="r")[:1000])
    np.save(work / "rows.npy", rows)
    code = "import sys, numpy, ncca_scale;"
    code += "ncca_scale.load(sys.argv[1]).transform(numpy.load(sys.argv[2]))"
    run = measure.python("-c", code, work / "auto", work / "rows.npy")
    print(f"a new process embeds 1,000 rows: {run}")
    model, each = load(work / "auto"), iter(rows[:, None])
    model.transform(rows)
    print(f"one row: {1000 * seconds(lambda: model.transform(next(each)), 500):.2f} ms")
    x, y, _ = make_noisy_digits(2000)
    first, later = (seconds(lambda: NCCA().fit(x, y), repeats) for repeats in (1, 5))
    print(f"fit of 2,000 rows: {first:.2f} s the first time, then {later:.2f} s")


def transform(store: Path, work: Path) -> None:
    """200,000 new rows of view x, against FAISS and pynndescent. After compare.

    The rows are the last of STORE-large: new rotations of the training images.
    """
    from pynndescent import NNDescent

    source = zarr.open_array(f"{store}-large/train/x", mode="r")
    rows, model = np.asarray(source[-200_000:], np.float32) / np.float32(255), load(work / "auto")
    arrays, reducer = model._model.arrays, chain_of(model._model, "x").reducer
    order = np.argsort(arrays.read("x/labels"))
    training, table = arrays.read("x/rows")[order], arrays.read("x/table")[order]
    sample = reducer(rows[::20])
    truth = NearestNeighbors(n_neighbors=_K, algorithm="brute").fit(training).kneighbors(sample)[1]
    reached = measure.recall(
        ids_of(model._driver("x").chain().smoother.index.nearest(sample, _K).keys), truth
    )

    def embed(query: Callable[[np.ndarray], Any]) -> np.ndarray:
        reduced = rows @ reducer.projection.astype("f4") - (
            reducer.mean @ reducer.projection
        ).astype("f4")
        indices, distances = query(reduced)
        sums = peer.affinities(indices, distances, len(training)) @ table
        return np.asarray(sums[:, :-1] / sums[:, -1:])

    graph = NNDescent(
        training, n_neighbors=30, random_state=0, n_jobs=-1, parallel_batch_queries=True
    )
    graph.prepare()
    lists = peer.faiss_index(training)
    ladders = {
        "FAISS": [
            partial(peer.faiss_query, lists, probes=p, k_factor=p // 4) for p in range(12, 200, 4)
        ],
        "pynndescent": [partial(graph.query, k=_K, epsilon=e) for e in np.arange(0, 0.5, 0.01)],
    }
    calls = {f"transform, recall {reached:.4f}": partial(model.transform, rows)}
    for name, ladder in ladders.items():
        for query in ladder:
            if (matched := measure.recall(query(sample)[0], truth)) >= reached:
                break
        calls[f"a script with {name}, recall {matched:.4f}"] = partial(embed, query)
    times = np.median([[*map(seconds, calls.values())] for _ in range(3)], axis=0)
    for name, taken in zip(calls, times, strict=True):
        print(f"{name}: {len(rows) / taken:,.0f} rows a second")
    print(f"  {min(times[1:]) / times[0]:.2f}× as fast as the faster script")


def compact(store: Path, work: Path) -> None:
    """A small copy of the model, on the test rows. After compare."""
    x, y = (np.asarray(zarr.open_array(store / "test" / view, mode="r")[:]) for view in "xy")
    run = measure.command("compact", work / "auto", "--out", work / "small", "--overwrite")
    print(f"compact: {run}")
    rows = np.tile(x, (10, 1))
    for name in ("auto", "small"):
        model, size = (
            load(work / name),
            sum(f.stat().st_size for f in (work / name).rglob("*") if f.is_file()),
        )
        score, rate = model.score(x, y), len(rows) / seconds(partial(model.transform, rows), 3)
        print(f"  {name}: {size / 1e6:.1f} MB, score {score:.3f}, {rate:,.0f} rows a second")


def limits(store: Path, work: Path) -> None:
    """Rates on two cores that bound the stages: decoding the store, GEMM, and copying memory."""
    arrays = [zarr.open_array(store / "train" / view, mode="r") for view in "xy"]
    square, block = np.ones((2000, 2000), np.float32), np.ones((2, 2, 2**26), np.float32)

    def decode(array: zarr.Array) -> None:
        for start in range(0, array.shape[0], array.chunks[0]):
            array[start : start + array.chunks[0]]

    with ThreadPoolExecutor(2) as pool, threadpool_limits(1):
        reading = seconds(lambda: list(pool.map(decode, arrays)))
        products = seconds(lambda: list(pool.map(np.dot, [square] * 2, [square] * 2)), 5)
        copying = seconds(lambda: list(pool.map(np.copyto, *block)), 5)
    print(
        f"decoding both views once: {reading:.1f} s, "
        f"{sum(a.nbytes for a in arrays) / reading / 1e9:.2f} GB/s"
    )
    print(f"float32 GEMM: {4 * 2000**3 / products / 1e9:.0f} GFLOP/s")
    print(f"memory, read and written: {block.nbytes / copying / 1e9:.1f} GB/s")
