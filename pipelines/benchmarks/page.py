"""The search inside one page: our scan against FAISS, with the same cells and probes."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_limits

from ncca_scale.neighbors.base import make_keys
from ncca_scale.neighbors.cells import Cells, nearest_cells
from ncca_scale.neighbors.centroids import train_centroids
from ncca_scale.neighbors.scan import Scan
from pipelines.benchmarks.scale import narrow_pairs

_ROWS, _CELLS, _PROBES, _K = 100_000, 300, 8, 15


def page(store: Path, work: Path) -> None:
    """A page of 100,000 rows, searched for itself on one thread: the scan and IndexIVFFlat."""
    images = np.asarray(zarr.open_array(store / "train/x", mode="r")[:_ROWS])
    narrow = np.asarray(zarr.open_array(narrow_pairs(work / "page", _ROWS)[0], mode="r")[:])
    for rows in PCA(100, random_state=0).fit_transform(images), narrow:
        _compare(np.ascontiguousarray(rows, np.float32))


def _compare(rows: np.ndarray) -> None:
    import faiss

    centroids = train_centroids(rows[: 48 * _CELLS], _CELLS, 0)
    rows = rows[np.argsort(nearest_cells(rows, centroids, 1)[:, 0], kind="stable")]
    probes, numbers = nearest_cells(rows, centroids, _PROBES), np.arange(len(rows))
    cells = Cells.of_sizes(np.bincount(probes[:, 0], minlength=len(centroids)))
    ours = cells.page(0, rows, make_keys(numbers, numbers))
    (quantizer := faiss.IndexFlatL2(rows.shape[1])).add(centroids)
    index: Any = faiss.IndexIVFFlat(quantizer, rows.shape[1], len(centroids))
    index.add(rows)
    index.nprobe = _PROBES
    Scan().nearest(rows[:100], probes[:100], ours, _K)  # It loads the kernel.
    with threadpool_limits(1):
        started = time.perf_counter()
        found = Scan().nearest(rows, probes, ours, _K).distances
        between = time.perf_counter()
        theirs = index.search_preassigned(rows, _K, probes.astype(np.int64), None)[0]
        seconds = between - started, time.perf_counter() - between
    print(
        f"{rows.shape[1]} dimensions: the scan {seconds[0]:.2f} s, FAISS {seconds[1]:.2f} s; "
        f"{np.isclose(found, theirs, 1e-3, 1e-4).mean():.2%} of the distances agree"
    )
