"""Data of other shapes: without structure, skewed, wide and sparse; tuning; and a projection."""

from functools import partial
from pathlib import Path

import numpy as np
import zarr
from scipy import sparse

from ncca_scale import NCCA, NCCACV
from ncca_scale.neighbors.choice import search_needs
from ncca_scale.runtime.plan import MIB, Problem, ViewShape, make_plan
from ncca_scale.runtime.resources import Resources
from pipelines.benchmarks import measure
from pipelines.benchmarks.latency import seconds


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


def tuning(store: Path, work: Path) -> None:
    """20 settings of k and bandwidth against one fit, on 50,000 pairs in this process."""
    x, y = (zarr.open_array(store / "train" / view, mode="r")[:50_000] for view in "xy")
    grid: dict[str, list] = {
        "n_neighbors": [5, 10, 15, 20, 40],
        "bandwidth": [0.25, 0.5, 1.0, "adaptive"],
    }
    NCCA(9).fit(x, y)
    fits = NCCA(9).fit, NCCACV(9, grid=grid).fit
    one, all_ = np.median([[seconds(partial(fit, x, y)) for fit in fits] for _ in range(3)], axis=0)
    print(f"one fit {one:.1f} s; 20 settings and the refit {all_:.1f} s: {all_ / one:.1f}×")


def projection(store: Path, work: Path) -> None:
    """The planner's figures for 64 workers of 16 GiB. Nothing is run."""
    for n_rows in (25_000_000, 100_000_000):
        problem = Problem(
            n_rows, (ViewShape(784, 100, 15),) * 2, 9, search_needs("auto", n_rows, 100, 15)
        )
        plan = make_plan(problem, Resources(64, 1, 16 * 2**30))
        print(
            f"{n_rows:,} rows in {len(plan.partition)} blocks: "
            "tasks, GB moved, GB of scratch, MiB a worker"
        )
        for name, cost in plan.stages.items():
            print(
                f"  {name:<10}{cost.tasks:>8,}{cost.moved / 1e9:>8,.0f}"
                f"{cost.scratch / 1e9:>8,.0f}{cost.memory // MIB:>8,}"
            )
