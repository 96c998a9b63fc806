"""The scan's filters lose no neighbour, on any processor."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.neighbors import NearestNeighbors

from ncca_scale.neighbors.base import ids_of, make_keys
from ncca_scale.neighbors.cells import Cells
from ncca_scale.neighbors.index import Index
from ncca_scale.neighbors.scan import Scan
from ncca_scale.partition import Partition


def nearest(queries, rows, k, compiled=True):
    numbers = np.arange(len(rows))
    return Scan(compiled).nearest_of_all(queries, rows, make_keys(numbers, numbers), k)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.integers(1, 900),
    st.integers(1, 40),
    st.integers(1, 300),
    st.sampled_from([0, 1000]),
    st.booleans(),
)
def test_the_scan_is_exact_with_ties_and_offsets(n, dims, k, offset, compiled):
    rng, k = np.random.default_rng(n), min(k, n)
    rows, queries = (rng.integers(4, size=(size, dims)).astype("f4") + offset for size in (n, 9))
    expected = np.argsort(np.square(queries[:, None] - rows).sum(axis=2), axis=1, kind="stable")
    np.testing.assert_array_equal(ids_of(nearest(queries, rows, k, compiled).keys), expected[:, :k])


def awkward_rows():
    rng = np.random.default_rng(0)
    for dims in (13, 100):
        plain = rng.standard_normal((2500, dims))
        yield plain
        yield plain * 0.7 ** np.arange(dims) + 50
        yield plain * np.exp(2 * rng.standard_normal((2500, 1)))  # Some far outside the codes' box.
        yield plain * 1e-3 + 10 * rng.standard_normal((5, dims))[rng.integers(5, size=2500)]
        yield np.sign(plain)  # Codes at their largest, whose scores wrap around.
        yield plain * 1e-14


def check_awkward_rows():
    for rows in awkward_rows():
        queries, rows = np.split(rows.astype("f4"), [100])
        squared = np.square(queries[:, None].astype("f8") - rows).sum(axis=2)
        for k in (1, 10, 100):
            found = nearest(queries, rows, k)
            np.testing.assert_allclose(found.distances, np.sort(squared)[:, :k], rtol=1e-5)
            # So few queries are not filtered at all.
            np.testing.assert_array_equal(nearest(queries[:3], rows, k).keys, found.keys[:3])


def test_coarse_codes_change_no_neighbour():
    check_awkward_rows()


def test_wide_tiles_in_portable_code_change_no_neighbour(tmp_path):
    code = (
        "from ncca_scale.kernels import simd; simd.TILE_WIDTH, simd.FEATURES = 32, '';"
        "from tests.neighbors.test_scan import check_awkward_rows; check_awkward_rows()"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


@pytest.mark.parametrize("offset", [0, 50])
def test_strided_queries_across_pages(offset):
    rng, numbers = np.random.default_rng(0), np.arange(3000)
    rows = (rng.standard_normal((3000, 40)) * 0.8 ** np.arange(40) + offset).astype("f4")
    queries = (rows + np.float32(0.05))[::5]
    cells, pages = Cells.of_sizes(np.full(6, 500)), Partition.of_size(3000, 1100)
    arrays = {"rows": rows, "keys": make_keys(numbers, numbers)}
    index = Index(
        lambda name, page: arrays[name][slice(*pages.span(page))], pages, rows[:6], cells, 6, True
    )
    truth = NearestNeighbors(n_neighbors=10).fit(rows.astype("f8")).kneighbors(queries)[1]
    np.testing.assert_array_equal(ids_of(index.nearest(queries, 10).keys), truth)
