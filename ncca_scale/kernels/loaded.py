"""Importing this sets numba up, which takes half a second, for a process that will be forked."""

import numpy as np

from ncca_scale.kernels import dense, scan, sparse  # noqa: F401

sparse.join(*np.zeros((3, 1), np.int32))
