"""BLAS's ``out += left @ right``. NumPy cannot add in place, and SciPy's wrapper holds the GIL."""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address

_sgemm = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(
    get_cython_function_address("scipy.linalg.cython_blas", "sgemm")  # type: ignore[no-untyped-call]
)


def accumulate(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """``out`` is float32 and C-ordered."""
    left, right = (np.ascontiguousarray(each, np.float32) for each in (left, right))
    assert (out.dtype, out.flags.c_contiguous) == (np.float32, True)
    assert (len(left), left.shape[1], right.shape[1]) == (len(out), len(right), out.shape[1])
    if out.size and left.size:  # Fortran sees the transposes.
        m, k, n = (ctypes.byref(ctypes.c_int(size)) for size in (*left.shape, right.shape[1]))
        one, a, b = ctypes.byref(ctypes.c_float(1)), right.ctypes.data, left.ctypes.data
        _sgemm(b"N", b"N", n, m, k, one, a, n, b, k, one, out.ctypes.data, n)
