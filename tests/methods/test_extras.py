"""What goes beyond the paper: extensions, the learned space, guards, significance, alignment."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes
from sklearn.linear_model import Ridge

from ncca_scale import NCCA, NCCAWarning
from ncca_scale.folds.shuffles import shuffled
from ncca_scale.stages.smoother import local_linear
from tests.dense import DenseNCCA, curved_pairs, in_blocks

X, Y = curved_pairs(600)
NEW = curved_pairs(400, seed=1)


@pytest.mark.parametrize("dims", [3, 20])
def test_local_linear_weights_give_a_ridge_regressions_intercept(dims):
    rng = np.random.default_rng(0)
    offsets, weights, targets = (
        rng.normal(0.3, 1, (8, dims)),
        rng.dirichlet(np.ones(8)),
        rng.random(8),
    )
    penalty = 0.1 * weights @ np.square(offsets).sum(axis=1)
    expected = Ridge(penalty).fit(offsets, targets, weights).intercept_
    factors = local_linear(offsets[None], weights[None], 0.1)[0]
    assert (weights * factors) @ targets == pytest.approx(expected)


def test_the_extension_can_change_after_the_fit():
    model = NCCA(3).fit(X, Y)
    plain = model.transform(NEW[0])
    model.set_params(extension="local-linear", extension_neighbors=20)
    assert np.abs(model.transform(NEW[0]) - plain).max() > 0.05
    np.testing.assert_allclose(
        model.set_params(extension_ridge=1e9).transform(NEW[0]), plain, atol=1e-5
    )


@pytest.mark.filterwarnings("ignore:.*localised")
def test_the_learned_space_sees_through_private_noise():
    noise = 2 * np.random.default_rng(0).standard_normal((2, 1000, 30))
    x, y = (np.hstack([np.vstack([a, b]), c]) for a, b, c in zip((X, Y), NEW, noise, strict=True))
    pca, cca = (NCCA(2, space=space).fit(x[:600], y[:600]) for space in ("pca", "cca"))
    assert cca.score(x[600:], y[600:]) > 1.6 > 1 > pca.score(x[600:], y[600:])
    np.testing.assert_allclose(cca.transform(x[:600]), cca.embedding_x_, atol=1e-3)


@pytest.mark.parametrize("space", ["pca", "cca"])
def test_outlying_pairs_do_not_take_over(space):
    x, y, rng = X.copy(), Y.copy(), np.random.default_rng(0)
    x[:3], y[:3] = 6 * rng.standard_normal((3, 4)), 6 * rng.standard_normal((3, 3))
    assert DenseNCCA(x, y, 3).values[-1] > 0.99  # Unguarded, each outlier is a component.
    with pytest.warns(NCCAWarning, match="localised on outlying rows"):
        model = NCCA(3, space=space).fit(x, y)
    assert model.score(*NEW) > 0.9 * NCCA(3).fit(X, Y).score(*NEW)


@pytest.mark.parametrize("seed", [0, 1])
def test_independent_views_have_no_significant_component(seed):
    with pytest.warns(NCCAWarning, match="Every component is at chance"):
        NCCA(3, significance=True).fit(X, curved_pairs(600, seed + 5)[1])


def test_significance_counts_the_real_components():
    rng = np.random.default_rng(0)
    x, y = 3 * np.eye(3)[rng.integers(3, size=500)] + rng.standard_normal((2, 500, 3))
    with pytest.warns(NCCAWarning, match="at chance"):
        model = NCCA(5, significance=True).fit(x, y)
    assert model.info_["n_significant"] == 2


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 3000), st.integers(0, 2**31))
def test_the_shuffle_is_a_permutation_that_needs_no_other_rows(n, seed):
    whole = shuffled(np.arange(n), n, seed)
    assert sorted(whole) == list(range(n))
    assert shuffled(np.arange(n // 2, n), n, seed).tolist() == whole[n // 2 :].tolist()


def test_a_refit_can_keep_the_old_coordinates(tmp_path):
    old = NCCA(2).fit(X, Y)
    old._model.arrays.contents["rotation"] = np.array([[0.6, -0.8], [0.8, 0.6]])
    old.save(tmp_path / "old")
    x, y = curved_pairs(700, seed=4)
    free, aligned = NCCA(2).fit(x, y), in_blocks(NCCA(2), 300).fit(x, y, align_to=tmp_path / "old")
    best = orthogonal_procrustes(
        np.vstack([free.embedding_x_, free.embedding_y_]),
        np.vstack([old.transform(x), old.transform_y(y)]),
    )[0]
    assert abs(best[0, 1]) > 0.4
    np.testing.assert_allclose(aligned.transform(NEW[0]), free.transform(NEW[0]) @ best, atol=2e-3)
    np.testing.assert_allclose(aligned.transform_y(y), aligned.embedding_y_, atol=1e-4)
    with pytest.warns(NCCAWarning, match="agree poorly"):
        NCCA(2).fit(x, y[::-1], align_to=old)
    with pytest.raises(ValueError, match="same number"):
        NCCA(3).fit(x, y, align_to=old)


def test_drift_is_about_one_until_the_rows_move():
    model = NCCA(2).fit(X, Y)
    assert model.drift(NEW[0]) == pytest.approx(1, abs=0.1)
    assert model.drift(NEW[1] + 2, view="y") > 5
