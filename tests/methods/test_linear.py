"""CCA and PLCCA against their closed forms."""

import numpy as np
import pytest
from scipy.linalg import eigh, orth

from ncca_scale import CCA, PLCCA, NCCAWarning
from tests.dense import assert_same_columns, curved_pairs, in_blocks, reducer, weights

X, Y = curved_pairs(500)


def test_cca_on_rank_deficient_and_badly_scaled_views():
    deficient = np.column_stack([X * [1, 1e3, 1e-2, 1], X[:, 0] + X[:, 3], np.ones(500)])
    left, right = orth(X - X.mean(axis=0)), orth(Y - Y.mean(axis=0))
    u, values, vt = np.linalg.svd(left.T @ right, full_matrices=False)
    model = in_blocks(CCA(3), 180).fit(deficient, Y)
    np.testing.assert_allclose(model.singular_values_, values, atol=1e-5)
    assert_same_columns(model.transform(deficient), np.sqrt(500) * left @ u, 1e-3)
    assert_same_columns(model.embedding_y_, np.sqrt(500) * right @ vt.T, 1e-3)


def test_cca_with_a_ridge():
    C = np.cov(np.hstack([X, Y]).T)
    xx, yy = (c + 0.3 * c.diagonal().mean() * np.eye(len(c)) for c in (C[:4, :4], C[4:, 4:]))
    squares = eigh(C[:4, 4:] @ np.linalg.solve(yy, C[4:, :4]), xx, eigvals_only=True)
    np.testing.assert_allclose(
        CCA(3, ridge=0.3).fit(X, Y).singular_values_, np.sqrt(squares[:0:-1]), atol=1e-5
    )


def test_cca_doubts_correlations_that_arise_by_chance():
    wide = np.random.default_rng(0).standard_normal((2, 20, 30))
    with pytest.warns(NCCAWarning, match="by chance"):
        CCA(2).fit(*wide)


@pytest.mark.parametrize("linear", ["x", "y"])
def test_plcca_is_cca_with_the_kernel_prediction(linear):
    wide = np.hstack([X, np.random.default_rng(0).standard_normal((500, 14))])
    reduce, centred = reducer(Y), wide - wide.mean(axis=0)
    predicted = weights(reduce(Y), reduce(Y), 20, 0.5) @ centred
    squares, w = eigh(np.cov(predicted.T, bias=True), np.cov(centred.T, bias=True))
    values, w = np.sqrt(squares[:-4:-1]), w[:, :-4:-1]
    new = curved_pairs(50, seed=1)[1]
    g = (weights(reduce(new), reduce(Y), 20, 0.5) @ centred - predicted.mean(axis=0)) @ w / values

    model = in_blocks(PLCCA(3, linear=linear), 180)
    model.fit(*((wide, Y) if linear == "x" else (Y, wide)))
    straight, smooth = (model.transform, model.transform_y)[:: 1 if linear == "x" else -1]
    np.testing.assert_allclose(model.singular_values_, values, atol=1e-5)
    assert_same_columns(straight(wide), centred @ w, 1e-3)
    assert_same_columns(smooth(new), g, 1e-3)
