"""Kernels use only what numba compiles for, which may be less than the processor has."""

import os
import subprocess
import sys

_SEARCH = """
import numpy as np
from scipy.spatial.distance import cdist
from ncca_scale.neighbors.base import make_keys
from ncca_scale.neighbors.scan import Scan

rows, numbers = np.random.default_rng(0).normal(size=(3000, 40)).astype("f4"), np.arange(3000)
found = Scan(compiled=True).nearest_of_all(rows[:300], rows, make_keys(numbers, numbers), 5)
expected = np.sort(cdist(rows[:300], rows, "sqeuclidean"), axis=1)[:, :5]
np.testing.assert_allclose(found.distances, expected, atol=1e-3)
"""


def test_the_scan_is_right_without_avx():
    subprocess.run(
        [sys.executable, "-c", _SEARCH], env=os.environ | {"NUMBA_ENABLE_AVX": "0"}, check=True
    )
