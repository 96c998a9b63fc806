"""Filling numba's cache: ``python -m ncca_scale.neighbors.warm``.

Compiling pynndescent takes minutes, and more memory than running it. So a fit does it once on
each machine, in a process of its own that gives the memory back.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from filelock import FileLock


def pynndescent_is_cached() -> bool:
    """Whether numba has stored pynndescent's last-compiled kernel, in any of its folders."""
    spec = importlib.util.find_spec("pynndescent")
    if spec is None or spec.origin is None:
        return False
    pattern = f"pynndescent_.nn_descent*.py{sys.version_info[0]}{sys.version_info[1]}.nbi"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return any(Path(chosen).glob(f"pynndescent_*/{pattern}"))
    user = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser() / "numba"
    beside = Path(spec.origin).parent / "__pycache__"
    return any(beside.glob(pattern)) or any(user.glob(f"pynndescent_*/{pattern}"))


def compile_pynndescent_elsewhere() -> None:
    from ncca_scale.kernels.compiled import ensure_cache

    ensure_cache()
    owner = os.getuid() if hasattr(os, "getuid") else ""
    with FileLock(Path(tempfile.gettempdir()) / f"ncca-scale-compile-{owner}.lock"):
        if not pynndescent_is_cached():
            # If this fails, the search compiles in the worker and meets the error there.
            subprocess.run([sys.executable, "-m", __name__], check=False, capture_output=True)


def compile_all() -> None:
    from ncca_scale.kernels.sparse import add_rows, multiply, take_rows
    from ncca_scale.neighbors.base import Neighbors, Page, Queries, make_keys
    from ncca_scale.neighbors.nndescent import NNDescent

    rows = np.random.default_rng(0).standard_normal((2100, 16), np.float32)
    numbers = np.arange(len(rows))
    page = Page.whole(rows, make_keys(numbers, numbers))
    nobody = Queries(rows[:0], np.zeros((0, 1), np.uint16), numbers[:0])
    # An unreachable recall makes it widen its lists, which has kernels of its own.
    NNDescent(recall=2, width=30, seed=0).for_visitors(page, nobody, Neighbors.empty(0, 5))
    indices = np.zeros(1, np.int32)
    for each in (rows, rows.astype(np.float64)):
        multiply(indices, indices, each[0], each, each, False)
    for move in (add_rows, take_rows):
        move(rows, indices[:0], rows)


if __name__ == "__main__":
    compile_all()
