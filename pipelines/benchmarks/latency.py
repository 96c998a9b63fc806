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
from ncca_scale.embedding.mapper import Mapper
from ncca_scale.embedding.smoother import stored_smoother
from ncca_scale.neighbors.base import ids_of
from pipelines.benchmarks import measure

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
    """450,000 new rows of view x, against pynndescent's query alone. After compare.

    The rows are the last of STORE-large: new rotations of the training images.
    """
    source = zarr.open_array(f"{store}-large/train/x", mode="r")
    rows = np.asarray(source[-450_000:], np.float32) / np.float32(255)
    for name in ("auto", "nndescent"):  # Fitted for recall 0.98 and 0.95.
        _race(load(work / name), rows)


def _race(model: Any, rows: np.ndarray) -> None:
    from pynndescent import NNDescent

    arrays, mapper = model._model.arrays, Mapper.of(model._model, "x")
    training = arrays.read("x/rows")[np.argsort(arrays.read("x/labels"))]
    queries = np.concatenate([mapper.reducer(part) for part in np.array_split(rows, 50)])
    sample = queries[::45].copy()
    truth = NearestNeighbors(n_neighbors=_K, algorithm="brute").fit(training).kneighbors(sample)[1]
    recall = partial(measure.recall, truth=truth)
    reached = recall(ids_of(stored_smoother(model._model, "x").index.nearest(sample, _K).keys))

    index = NNDescent(
        training, n_neighbors=30, random_state=0, n_jobs=-1, parallel_batch_queries=True
    )
    index.prepare()
    for epsilon in np.arange(0, 0.5, 0.005):
        if (matched := recall(index.query(sample, _K, epsilon)[0])) >= reached:
            break
    calls = partial(model.transform, rows), partial(index.query, queries, _K, epsilon)
    times = [[seconds(call) for call in calls] for _ in range(3)]
    ours, theirs = len(rows) / np.median(times, axis=0)
    print(f"transform, from raw rows: {ours:,.0f} rows a second at recall {reached:.4f}")
    print(f"pynndescent's query, from reduced rows: {theirs:,.0f} at recall {matched:.4f}")
    print(f"  {ours / theirs:.2f}× its rate")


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
