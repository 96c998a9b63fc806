"""The block Krylov solver against LAPACK."""

import numpy as np
import pytest
from scipy import sparse

from ncca_scale.linalg.chebyshev import Chebyshev
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.operators import Assembled
from ncca_scale.linalg.svd import randomized_svd
from ncca_scale.partition import Partition


def solve(job, dense, rank, compiled=False, max_steps=200, span=None):
    rows, columns = (Partition.of_size(n, 90) for n in dense.shape)
    matrix = BlockCSR.new(job.folder("m"), rows, columns, np.dtype("f4" if compiled else "f8"))
    for index, (start, stop) in enumerate(rows):
        matrix.write(index, sparse.csr_array(dense[start:stop]), np.arange(dense.shape[1]))
    found = randomized_svd(
        job,
        job.folder("svd"),
        Assembled(matrix),
        rank,
        width=8,
        tolerance=1e-5,
        max_steps=max_steps,
        seed=0,
        span=span,
    )
    return found, found.vectors.read(0, dense.shape[1])


def with_values(values):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in (200, 160))
    return left * values @ right.T


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "values",
    [np.linspace(1, 0.9, 150), np.array([1, 1, 1, 0.5, 0.2]), 0.5 ** np.arange(100)],
    ids=["crowded", "repeated and low rank", "decaying"],
)
def test_values_vectors_and_residual(job, values, compiled):
    dense = with_values(values)
    found, vectors = solve(job, dense, 4, compiled)
    assert found.converged
    np.testing.assert_allclose(found.values, values[:4], atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(4), atol=1e-4)
    errors = dense.T @ (dense @ vectors) / found.values - vectors * found.values
    assert np.linalg.norm(errors, axis=0).max() < 3e-5


def test_the_residual_of_an_unfinished_run_is_the_true_one(job):
    dense = with_values(np.linspace(1, 0.9, 150))
    found, vectors = solve(job, dense, 4, max_steps=10)  # Past a restart.
    errors = dense.T @ (dense @ vectors) / found.values - vectors * found.values
    assert not found.converged
    assert found.residual == pytest.approx(np.linalg.norm(errors, axis=0).max() / found.values[0])


@pytest.mark.parametrize(
    "values",
    [np.linspace(1, 0.5, 150), np.r_[[1] * 12, 0.8 ** np.arange(1, 30)], np.array([1, 0.5, 0.2])],
    ids=["crowded", "more copies than a block has columns", "low rank"],
)
def test_blocks_narrower_than_the_rank(job, values):
    found, vectors = solve(job, with_values(values), 20, span=24)
    np.testing.assert_allclose(found.values, np.pad(values, (0, 20))[:20], atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(20), atol=1e-6)


@pytest.mark.parametrize(
    "values",
    [np.linspace(1, 0.9, 150), np.r_[[1] * 12, 0.8 ** np.arange(1, 30)], np.array([1, 0.5, 0.2])],
    ids=["crowded", "more copies than a block has columns", "low rank"],
)
def test_blocks_with_a_margin_of_two(job, values):
    found, vectors = solve(job, with_values(values), 6, compiled=True, span=16)
    assert found.converged
    np.testing.assert_allclose(found.values**2, np.pad(values, (0, 6))[:6] ** 2, atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(6), atol=1e-4)


EDGE = np.r_[0.99, 0.95, 0.9, np.linspace(0.45, 0.3, 157)]


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("cut", [None, 0.5], ids=["estimated", "too high"])
def test_a_wide_solve_on_a_cubic_is_right_and_takes_fewer_steps(job, monkeypatch, cut, compiled):
    dense = with_values(EDGE)
    with monkeypatch.context() as patch:
        patch.setattr(Chebyshev, "below", lambda *_: None)
        plain, _ = solve(job.at(job.folder("plain")), dense, 20, compiled, span=24)
    if cut:
        monkeypatch.setattr(Chebyshev, "below", lambda *_: Chebyshev(0, cut))
    found, vectors = solve(job, dense, 20, compiled, span=24)
    np.testing.assert_allclose(found.values, EDGE[:20], atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(20), atol=1e-4)
    errors = dense.T @ (dense @ vectors) / found.values - vectors * found.values
    assert np.linalg.norm(errors, axis=0).max() < 3e-5
    assert cut or len(found.history) < 0.7 * len(plain.history)
