"""One row at a time: through an exported model, and against a catalogue."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import zarr

from ncca_scale import CCA, NCCA
from pipelines.benchmarks import measure
from pipelines.benchmarks.latency import seconds

_TRAINING_ROWS, _CANDIDATES, _CALLS = 10_000, 100_000, 1000


def serve(store: Path, work: Path) -> None:
    """One row through ONNX, and one query against 100,000 stored candidates."""
    import onnxruntime

    x, y = (zarr.open_array(store / "train" / view, mode="r") for view in "xy")
    pairs = np.asarray(x[:_TRAINING_ROWS]), np.asarray(y[:_TRAINING_ROWS])
    rows = np.asarray(zarr.open_array(store / "test/x", mode="r")[:_CALLS], np.float32)

    def each_row(function: Callable[[np.ndarray], object]) -> str:
        queries = iter(rows[:, None])
        return f"{1000 * seconds(lambda: function(next(queries)), len(rows)):.3f} ms"

    full = NCCA(9, n_neighbors=15, check=False).fit(*pairs)
    small, path = full.compact(), work / "small.onnx"
    small.export(path, overwrite=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    error = np.abs(session.run(None, {"rows": rows})[0] - small.transform(rows)).max()
    print(f"one row, compact: {each_row(small.transform)}")
    exported = each_row(lambda row: session.run(None, {"rows": row}))
    print(f"one row, exported: {exported}; largest difference {error:.1e}")
    code = "import sys, onnxruntime; onnxruntime.InferenceSession(sys.argv[1])"
    print(f"a new process loads the export: {measure.python('-c', code, path).seconds:.1f} s")

    items, wide = np.asarray(y[:_CANDIDATES]), CCA(64, ridge=0.1, check=False).fit(*pairs)
    for name, model in (("neighbours", full), ("compact", small), ("linear", wide)):
        catalogue = model.catalogue(model.transform_y(items))
        taken = each_row(lambda row: model.match(row, catalogue))  # noqa: B023
        count = model.info_["n_components"]
        print(f"match against {len(items):,}, {name}, {count} components: {taken}")
