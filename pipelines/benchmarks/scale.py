"""Many rows, and many workers."""

import threading
import time
from collections import Counter
from pathlib import Path
from typing import IO, Any, ClassVar

import dask
import fsspec
import numpy as np
import zarr
from distributed import Client
from fsspec.implementations.local import LocalFileSystem

from ncca_scale import NCCA, load
from pipelines.benchmarks import measure

_CHUNK_ROWS = 100_000
# What the projection assumes of an object store and a scheduler.
_REQUEST_SECONDS, _WORKER_BYTES_A_SECOND, _TASK_SECONDS = 0.02, 2e8, 0.001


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
    measure.fit(x, y, work / "other", "--neighbors", 15, "--components", 6)
    print(f"  correlations on new pairs: {load(work / 'other').correlations(*test).round(3)}")


class Counted(LocalFileSystem):
    """A disk that the package takes for an object store. It counts what would be requests."""

    protocol = ("counted",)
    counts: ClassVar[Counter[str]] = Counter()
    _lock = threading.Lock()
    _disk = LocalFileSystem(auto_mkdir=True)

    @classmethod
    def _strip_protocol(cls, path: Any) -> str:
        return str(path).removeprefix("counted://")

    def _count(self, **amounts: int) -> None:
        with self._lock:
            self.counts.update(amounts)

    def cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        self._count(requests=1)
        self._count(bytes=len(content := self._disk.cat_file(path, start, end)))
        return bytes(content)

    def open(self, path: str, mode: str = "rb", **options: Any) -> IO[bytes]:
        file = self._disk.open(path, mode, autocommit=False)
        commit = file.commit

        def counted() -> None:
            commit()
            self._count(requests=1, bytes=self._disk.size(path))

        file.commit = counted
        return file  # type: ignore[no-any-return]

    def exists(self, path: str, **_: Any) -> bool:
        self._count(requests=1)
        return bool(self._disk.exists(path))

    def ls(self, path: str, detail: bool = False, **_: Any) -> Any:
        self._count(requests=1)
        return self._disk.ls(path, detail)

    def find(self, path: str, **options: Any) -> Any:
        self._count(requests=1 + len(found := self._disk.find(path, **options)) // 1000)
        return found

    def rm(self, path: Any, **_: Any) -> None:
        self._count(requests=1 + len(path) // 1000)
        self._disk.rm(path)


def counts(store: Path, work: Path) -> None:
    """Tasks, and the work folder's requests and bytes, for 1.2 million narrow pairs.

    The 2, 8 and 32 workers of 1 GiB are threads of this process, so the times mean nothing. The
    projection shares out the first run's processor time, and each run's requests and bytes.
    """
    fsspec.register_implementation("counted", Counted, clobber=True)
    x, y = narrow_pairs(work / "million", 1_200_000)
    unwatched = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
    started, computing = time.process_time(), 0.0
    for count in (2, 8, 32):
        Counted.counts.clear()
        shape: dict[str, Any] = {
            "n_workers": count,
            "threads_per_worker": 1,
            "memory_limit": "1GiB",
            "dashboard_address": "127.0.0.1:0",
            "worker_dashboard_address": "127.0.0.1:0",
        }
        with (
            dask.config.set(unwatched),
            Client(processes=False, protocol="tcp://", host="127.0.0.1", **shape),
        ):
            model = NCCA(6, 15, check=False, work_dir=f"counted://{work}/counted")
            info = model.fit(x, y, out=work / "other", overwrite=True).info_
        blocks, tasks = (
            -(-info["n_rows"] // info["block_rows"]),
            sum(s["tasks"] for s in info["stages"].values()),
        )
        computing = computing or time.process_time() - started
        requests, moved = Counted.counts["requests"], Counted.counts["bytes"]
        waiting = requests * _REQUEST_SECONDS + moved / _WORKER_BYTES_A_SECOND
        projected = (computing + waiting) / count + tasks * _TASK_SECONDS
        print(
            f"{count} workers: {blocks} blocks, {info['balance_steps']} + {len(info['residuals'])} "
            f"steps, {tasks:,} tasks, {requests:,} requests, {moved / 1e9:.1f} GB; "
            f"with {computing:.0f} s of computing, projected {projected:.0f} s"
        )
