"""Data of other shapes: without structure, skewed, wide and sparse, and many to match."""

from pathlib import Path

import numpy as np
import zarr
from scipy import sparse

from pipelines.benchmarks import measure, scale


def searches(store: Path, work: Path) -> None:
    """Each search on 100,000 Gaussian rows of 32 dimensions, plain and with nine tenths clumped."""
    rng = np.random.default_rng(0)
    for kind in ("structureless", "skewed"):
        x = rng.standard_normal((100_000, 32), np.float32)
        y = x + 0.3 * rng.standard_normal(x.shape, np.float32)
        if kind == "skewed":
            x[:90_000], y[:90_000] = (2 + 0.01 * view[:90_000] for view in (x, y))
        np.save(work / "x.npy", x)
        np.save(work / "y.npy", y)
        print(kind)
        for search in ("auto", "nndescent", "exact"):
            flags = "--components", 2, "--neighbors", 15, "--search", search
            measure.fit(work / "x.npy", work / "y.npy", work / "searches", *flags)


def wide(store: Path, work: Path) -> None:
    """100,000 × 30,000 counts at 3% density, drawn from 20 topics."""
    rng = np.random.default_rng(0)
    topics = rng.integers(20, size=100_000)
    # Each row has one entry in each run of 33 columns; half of them are where its topic's are.
    favourites, runs = (
        rng.integers(33, size=(20, 900), dtype=np.int32),
        33 * np.arange(900, dtype=np.int32),
    )
    others = rng.integers(66, size=(len(topics), 900), dtype=np.int32)
    indices = (np.where(others < 33, others, favourites[topics]) + runs).ravel()
    parts = (
        rng.integers(1, 4, len(indices), dtype=np.int8).astype(np.float32),
        indices,
        900 * np.arange(len(topics) + 1),
    )
    import anndata

    anndata.AnnData(sparse.csr_matrix(parts, (len(topics), 30_000))).write_h5ad(
        work / "counts.h5ad"
    )
    np.save(work / "y.npy", np.eye(20)[topics] + 0.2 * rng.standard_normal((len(topics), 20)))
    measure.fit(work / "counts.h5ad", work / "y.npy", work / "wide")


def matching(store: Path, work: Path) -> None:
    """10,000 rows against a million candidates of 16 columns."""
    x, y = scale.narrow_pairs(work / "million", 1_000_000)
    for name, path in (("x", x), ("y", y)):
        np.save(work / f"{name}.npy", zarr.open_array(path, mode="r")[:10_000])
    measure.fit(work / "x.npy", work / "y.npy", work / "other", "--components", 6, "--check")
    out = "--out", work / "matches.parquet", "--overwrite"
    print(f"match: {measure.command('match', work / 'other', work / 'x.npy', y, *out)}")
