"""NCCA in memory, as one would write it with scikit-learn, FAISS or pynndescent, and ARPACK.

python -m pipelines.benchmarks.peer STORE OUT [--search pynndescent]
"""

import argparse
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds
from sklearn.decomposition import PCA

K, SEARCH_WIDTH, BANDWIDTH, DIMS, SINKHORN_STEPS = 15, 30, 0.5, 100, 15
PROBES = {"x": 12, "y": 20}
"""For a recall of 0.96 to 0.98 on 450,000 pairs of noisy MNIST. The benchmark measures it."""


def affinities(indices: np.ndarray, distances: np.ndarray, n_columns: int) -> sparse.csr_array:
    squared = distances**2
    weights = np.exp((squared[:, :1] - squared) / (2 * BANDWIDTH**2))
    weights /= weights.sum(axis=1, keepdims=True)
    indptr = np.arange(0, weights.size + 1, K, dtype=np.int32)
    return sparse.csr_array((weights.ravel(), indices.ravel(), indptr), (len(indices), n_columns))


def reduce(store: Path, view: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    raw = np.asarray(zarr.open_array(store / "train" / view, mode="r")[:])
    pca = PCA(DIMS, svd_solver="covariance_eigh")
    rows = pca.fit_transform(raw).astype(np.float32, copy=False)
    scale = np.sqrt(pca.explained_variance_.sum())
    rows /= scale
    return rows, pca.mean_, pca.components_.T / scale


def faiss_index(rows: np.ndarray) -> Any:
    """Inverted lists of 4-bit product codes, whose best candidates are ranked exactly."""
    import faiss

    index: Any = faiss.index_factory(DIMS, f"IVF1024,PQ{DIMS}x4fs,RFlat")
    faiss.extract_index_ivf(index).cp.niter = 6
    index.train(np.ascontiguousarray(rows[::9]))
    index.add(rows)
    return index


def faiss_query(
    index: Any, queries: np.ndarray, probes: int, k_factor: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    import faiss

    lists = faiss.extract_index_ivf(index)
    lists.nprobe, index.k_factor = probes, k_factor
    order = np.argsort(lists.quantizer.assign(queries, 1)[:, 0], kind="stable")
    squared, indices = np.empty((len(queries), K), "f4"), np.empty((len(queries), K), "i4")
    squared[order], indices[order] = index.search(queries[order], K)
    return indices, np.sqrt(squared)


def by_faiss(rows: np.ndarray, view: str) -> tuple[np.ndarray, np.ndarray]:
    return faiss_query(faiss_index(rows), rows, PROBES[view])


def by_pynndescent(rows: np.ndarray, view: str) -> tuple[np.ndarray, np.ndarray]:
    from pynndescent import NNDescent

    indices, distances = NNDescent(
        rows, n_neighbors=SEARCH_WIDTH, random_state=0, n_jobs=-1
    ).neighbor_graph
    return indices[:, :K].copy(), distances[:, :K].copy()


SEARCHES = {"faiss": by_faiss, "pynndescent": by_pynndescent}


def fit(store: Path, out: Path, n_components: int, search: str) -> None:
    seconds: dict[str, float] = {}

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        seconds[name] = time.perf_counter() - started

    with stage("reduce"):
        (x, mean, projection), (y, _, _) = reduce(store, "x"), reduce(store, "y")
    with stage("neighbors"):
        graph_x, graph_y = SEARCHES[search](x, "x"), SEARCHES[search](y, "y")
    n = len(x)
    with stage("affinity"):
        a, b = affinities(*graph_x, n), affinities(*graph_y, n)
    with stage("balance"):
        c = np.ones(n, np.float32)
        for _ in range(SINKHORN_STEPS):
            r = 1 / (a @ (b.T @ c))
            c = 1 / (b @ (a.T @ r))
    with stage("svd"):
        operator = LinearOperator(
            (n, n),
            matvec=lambda v: r * (a @ (b.T @ (c * (v.ravel() - v.mean())))),
            rmatvec=lambda u: (w := c * (b @ (a.T @ (r * u.ravel())))) - w.mean(),
            dtype=np.float32,
        )
        _, values, right = svds(operator, k=n_components, tol=1e-3, random_state=0)
    with stage("model"):
        table = b.T @ np.column_stack([c[:, None] * right.T * np.sqrt(n) / values, c])
        out.mkdir(parents=True)
        np.savez(
            out / "model.npz",
            mean=mean,
            projection=projection,
            table=table,
            values=values,
            embedding=r[:, None] * (a @ table[:, :-1]),
            rows_x=x,
            rows_y=y,
            neighbors_x=graph_x[0],
            neighbors_y=graph_y[0],
        )
    (out / "stages.json").write_text(json.dumps(seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--components", type=int, default=9)
    parser.add_argument("--search", choices=SEARCHES, default="faiss")
    arguments = parser.parse_args()
    fit(arguments.store, arguments.out, arguments.components, arguments.search)
