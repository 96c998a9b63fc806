"""Many rows, and many workers."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ncca_scale import load
from pipelines.benchmarks import measure

_CHUNK_ROWS = 100_000
_SETTINGS = "--neighbors", 15, "--components", 6


def narrow_pairs(folder: Path, n_rows: int) -> tuple[Path, Path]:
    """Write two views of 16 columns: each a curved function of 6 shared values, and noise."""
    rng, paths = np.random.default_rng(0), (folder / "x.zarr", folder / "y.zarr")
    maps = rng.standard_normal((2, 6, 16), np.float32) / 2
    how: dict[str, Any] = {"chunks": (_CHUNK_ROWS, 16), "compressors": None, "overwrite": True}
    arrays = [zarr.create_array(path, shape=(n_rows, 16), dtype="f4", **how) for path in paths]
    for start in range(0, n_rows, _CHUNK_ROWS):
        shared = rng.standard_normal((min(_CHUNK_ROWS, n_rows - start), 6), np.float32)
        for array, matrix in zip(arrays, maps, strict=True):
            noise = 0.1 * rng.standard_normal((len(shared), 16), np.float32)
            array[start : start + len(shared)] = np.tanh(shared @ matrix) + noise
    return paths


def huge(store: Path, work: Path) -> None:
    """20 million narrow pairs, with 6 components."""
    x, y = narrow_pairs(work / "huge", 20_010_000)
    test = []
    for path in (x, y):
        test.append((array := zarr.open_array(path, mode="r+"))[-10_000:])
        array.resize((20_000_000, 16))
    measure.fit(x, y, work / "other", *_SETTINGS)
    print(f"  correlations on new pairs: {load(work / 'other').correlations(*test).round(3)}")


def scaling(store: Path, work: Path) -> None:
    """1.2 and 4.5 million narrow pairs on 2, 8 and 16 workers, estimated for a core each.

    The checkout in WORK/release, if there is one, runs on two.
    """
    for n_rows in 1_200_000, 4_500_000:
        x, y = narrow_pairs(work / "narrow", n_rows)
        runs: list[dict[str, Any]] = [{"workers": count} for count in (2, 8, 16)]
        runs += [{"checkout": work / "release"}] * (work / "release").exists()
        for how in runs:
            run, _ = measure.fit(x, y, work / "other", *_SETTINGS, **how)
            print(
                f"  {n_rows:,} pairs, {how}: an estimated {run.unhindered:.1f} s; "
                f"{run.cpu_seconds:.0f} processor seconds, {run.file_bytes / 1e9:.1f} GB of files",
                flush=True,
            )
