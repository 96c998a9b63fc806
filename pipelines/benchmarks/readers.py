"""Each reader at a usual size and at ten times that, and files that are past its limits."""

import gzip
import json
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.benchmarks import measure

_COLUMNS = 50
_READ = """
import sys, time
from ncca_scale.errors import InputError
from ncca_scale.views import ReadOptions, memory_view
from ncca_scale.views.staging import batches_of
started, options = time.perf_counter(), ReadOptions(**eval(sys.argv[2]))
try:
    found = sum(rows.shape[0] for rows, _ in batches_of(memory_view(sys.argv[1], "x", options)))
except InputError as error:
    found = error
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024
print(f"{peak} MiB, {time.perf_counter() - started:.1f} s, {found}")
"""


def _writers() -> dict[str, tuple[int, Callable[[Any, Path], object], dict[str, Any]]]:
    """By file name: the usual number of rows, how to write a frame, and the options to read it."""
    import deltalake
    import safetensors.numpy
    import scipy.io
    import scipy.sparse
    import xarray

    def parts(frame: Any, path: Path) -> None:
        path.mkdir()
        for at in range(0, len(frame), 10_000):
            np.save(path / f"part_{at}.npy", frame.to_numpy()[at : at + 10_000])

    def lines(frame: Any, path: Path) -> None:
        with path.open("w") as file:
            file.writelines(
                json.dumps({"id": f"s{i}", "v": row.tolist()}) + "\n"
                for i, row in enumerate(frame.to_numpy())
            )

    def field(frame: Any, path: Path) -> None:
        xarray.DataArray(frame.to_numpy(), dims=("time", "cell"), name="v").to_netcdf(
            path, engine="h5netcdf"
        )

    def sparse(frame: Any) -> Any:
        return scipy.sparse.coo_array(frame.to_numpy() * (frame.to_numpy() < 30))

    long_form = {"long_form": "id,variable,value"}
    return {
        "field.nc": (100_000, field, {}),
        "parts": (100_000, parts, {}),
        "table.feather": (100_000, lambda frame, path: frame.to_feather(path), {}),
        "delta": (100_000, lambda frame, path: deltalake.write_deltalake(path, frame), {}),
        "v.safetensors": (
            100_000,
            lambda f, path: safetensors.numpy.save_file({"v": np.ascontiguousarray(f)}, path),
            {},
        ),
        "coo.npz": (
            100_000,
            lambda frame, path: scipy.sparse.save_npz(path, sparse(frame), False),
            {},
        ),
        "matrix.mtx": (
            100_000,
            lambda frame, path: scipy.io.mmwrite(path, sparse(frame).tocsc()),
            {},
        ),
        "long.parquet": (
            20_000,
            lambda f, path: f.rename_axis("id").reset_index().melt("id").to_parquet(path),
            long_form,
        ),
        "records.jsonl": (20_000, lines, {}),
        "book.xlsx": (1000, lambda frame, path: frame.to_excel(path, index=False), {}),
    }


def readers(store: Path, work: Path) -> None:
    """Time and memory of each reader on 50 columns, at a usual size and at ten times that."""
    import pandas

    shutil.rmtree(folder := work / "readers", ignore_errors=True)
    folder.mkdir()
    for name, (n_rows, write, options) in _writers().items():
        for count in (n_rows, 10 * n_rows):
            values = np.random.default_rng(0).integers(1, 100, (count, _COLUMNS)).astype(np.float32)
            write(pandas.DataFrame(values).add_prefix("c"), path := folder / f"{count}-{name}")
            _read(path, options)
    with gzip.open(path := folder / "blank.csv.gz", "wb", compresslevel=1) as file:
        file.writelines([b"a,b\n1,2\n", *[b"\n" * 10**6] * 300])
    _read(path, {})
    with (
        zipfile.ZipFile(folder / "1000-book.xlsx") as book,
        zipfile.ZipFile(
            path := folder / "swollen.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as swollen,
    ):
        for member in book.namelist():
            swollen.writestr(
                member, book.read(member) + b" " * 2**29 * member.endswith("sheet1.xml")
            )
    _read(path, {})
    shutil.rmtree(folder)


def _read(path: Path, options: dict[str, Any]) -> None:
    run = measure.python("-c", _READ, path, repr(options))
    print(f"{path.name}: {run.output.strip()}", flush=True)
