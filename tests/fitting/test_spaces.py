"""Learned spaces, wide views and normalised counts, against dense calculations."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.spatial.distance import cdist
from sklearn.feature_extraction.text import TfidfTransformer

from ncca_scale import CCA, NCCA, NCCAWarning, load
from ncca_scale.errors import InputError
from ncca_scale.fitting import networks
from tests.dense import DenseNCCA, assert_same_columns, curved_pairs, in_blocks


def ridge_cca(views, penalties, rank):
    """Return the regularised correlations, and the variates with variance 1."""
    x, y = (view - view.mean(axis=0) for view in views)
    roots = [linalg.cholesky(v.T @ v / len(v) + p) for v, p in zip((x, y), penalties, strict=True)]
    x, y = (
        linalg.solve_triangular(r, v.T, trans="T").T for r, v in zip(roots, (x, y), strict=True)
    )
    u, values, vt = np.linalg.svd(x.T @ y / len(x))
    return values[:rank], *(f / f.std(axis=0) for f in (x @ u[:, :rank], y @ vt[:rank].T))


def exact_kernel_cca(views, ridge, rank):
    views = [(v - v.mean(axis=0)) @ np.linalg.svd(v - v.mean(axis=0), False)[2].T for v in views]
    radii = [np.median(np.linalg.norm(v - np.median(v, axis=0), axis=1)) for v in views]
    kernels = [
        np.exp(-cdist(v, v, "sqeuclidean") / (2 * r**2)) for v, r in zip(views, radii, strict=True)
    ]
    return ridge_cca(kernels, [ridge * k + 1e-10 * np.eye(len(k)) for k in kernels], rank)


@pytest.mark.parametrize("block_rows", [None, 120])
def test_the_kernel_space_is_ncca_among_exact_kernel_variates(block_rows):
    x, y = curved_pairs(300)
    values, f, g = exact_kernel_cca((x, y), 1e-2, 4)
    settings = {"space": "kernel", "space_rank": 300, "space_ridge": 1e-2, "check": False}
    alone = in_blocks(NCCA(2, blend=1, **settings), block_rows).fit(x, y)
    np.testing.assert_allclose(alone.singular_values_, values[:2], atol=1e-3)
    assert_same_columns(alone.transform_y(y), g[:, :2], 5e-3)

    weights = values / np.sqrt(1.05 - values**2)
    expected = DenseNCCA(f * weights, g * weights, 2)
    model = in_blocks(NCCA(2, space_power=1, **settings), block_rows).fit(x, y)
    np.testing.assert_allclose(model.singular_values_, expected.values, atol=2e-3)
    assert_same_columns(model.transform(x), expected.F, 0.03)


def test_a_learned_distance_ignores_what_only_one_view_has():
    """The gain varies by 0.01 from one draw to the next, so several are averaged."""
    gains = []
    for seed in range(6):
        x, y = curved_pairs(2500, seed)
        x = np.c_[x, np.random.default_rng(5 + seed).normal(size=(2500, 15))]
        model = NCCA(3, space="kernel", space_rank=300, blend=1, check=False, random_state=seed)
        plain, learned = (
            model.set_params(space_rounds=rounds).fit(x[:1500], y[:1500]).score(x[1500:], y[1500:])
            for rounds in (0, 3)
        )
        gains.append(learned - plain)
    assert np.mean(gains) > 0.1


def words(n_rows, n_columns, seed):
    topics, rng = np.arange(n_rows) % 4, np.random.default_rng(seed)
    chances = rng.gamma(0.1, size=(4, n_columns)) * [[1], [2], [3], [4]] + 0.1
    return sparse.csr_array(rng.poisson(0.02 * chances[topics]).astype(float))


@pytest.mark.parametrize(
    "form", [sparse.csr_array, lambda rows: rows.toarray()], ids=["sparse", "dense"]
)
def test_the_linear_space_is_ridge_cca_on_all_columns(form):
    views = words(2000, 300, 0), words(2000, 200, 1)
    whole = [view.toarray() for view in views]
    values, f, _ = ridge_cca(
        whole, [2 * v.var(axis=0).mean() * np.eye(v.shape[1]) for v in whole], 2
    )
    model = NCCA(2, space="linear", space_ridge=2, blend=1, check=False).fit(*map(form, views))
    np.testing.assert_allclose(model.singular_values_, values, atol=1e-3)
    assert_same_columns(model.transform(views[0]), f, 0.05)


def test_cca_of_very_wide_views_fits_in_a_small_worker(client, tmp_path):
    views = [
        sparse.hstack([words(6000, 300, s), sparse.csr_array((6000, 30_000))], "csr")
        for s in (0, 1)
    ]
    with pytest.warns(NCCAWarning, match="took a ridge"):
        model = CCA(2, work_dir=tmp_path).fit(*(view[:5000] for view in views))
    narrow = CCA(2, ridge=0.18).fit(*(view[:5000, :300] for view in views))
    assert model.score(*(v[5000:] for v in views)) == pytest.approx(
        narrow.score(*(v[5000:, :300] for v in views)), abs=0.02
    )


NORMALISED = {
    "log": lambda known, rows: np.log1p(1e4 * rows / rows.sum(axis=1, keepdims=True)),
    "clr": lambda known, rows: np.log1p(rows) - np.log1p(rows).mean(axis=1, keepdims=True),
    "tfidf": lambda known, rows: TfidfTransformer().fit(known).transform(rows).toarray(),
}


@pytest.mark.parametrize("kind", NORMALISED)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_stored_normalisation_is_the_usual_one(kind, form, tmp_path):
    x, y = curved_pairs(500)
    counts = np.random.default_rng(0).poisson(np.exp(np.c_[np.tile(x, 3), 2 + x[:, 0]]))
    known, new = counts[:400], counts[400:]
    in_blocks(CCA(2, normalize=(kind, None)), 150).fit(form(known), y[:400], out=tmp_path / "model")
    expected = (
        CCA(2).fit(NORMALISED[kind](known, known), y[:400]).transform(NORMALISED[kind](known, new))
    )
    np.testing.assert_allclose(load(tmp_path / "model").transform(form(new)), expected, atol=1e-4)
    with pytest.raises(InputError, match="negative values"):
        load(tmp_path / "model").transform(form(-new))


@pytest.mark.filterwarnings("ignore:The neighbour graph is disconnected")
def test_a_clique_gets_no_component():
    x, y = curved_pairs(1500)
    x[:12], y[:12] = x[:12] * 0.01 + 5, y[:12] * 0.01 + 5
    plain, skipping = (
        NCCA(2, n_neighbors=10, bandwidth="adaptive", skip_localised=flag, check=False).fit(x, y)
        for flag in (False, True)
    )
    assert (plain.embedding_x_[:12, 0] ** 2).sum() > 0.9 * 1500
    without = NCCA(2, n_neighbors=10, bandwidth="adaptive", check=False).fit(x[12:], y[12:])
    assert_same_columns(skipping.transform(x[12:]), without.embedding_x_, 0.05)


@pytest.mark.parametrize("hidden", [0, 32])
def test_a_blend_mixes_in_a_regression_on_the_space(hidden, tmp_path):
    x, y = curved_pairs(600)
    plain = NCCA(2, check=False).fit(x, y).transform(x)
    in_blocks(NCCA(2, blend=0.25, blend_hidden=hidden, check=False), 250).fit(
        x, y, out=tmp_path / "m"
    )
    mapped = (load(tmp_path / "m").transform(x) - 0.75 * plain) / 0.25
    centred = x - x.mean(axis=0)
    linear = centred @ np.linalg.lstsq(centred, plain)[0]
    if hidden:
        assert np.abs(mapped - plain).mean() < 0.5 * np.abs(linear - plain).mean()
    else:
        np.testing.assert_allclose(mapped, linear, atol=0.02)


@pytest.mark.parametrize("space", ["cca", "linear"])
def test_networks_find_a_known_nonlinear_correlation(space):
    """Any function of either view correlates at most as the normal values behind them do."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 1))
    y = np.exp(0.9 * x + np.sqrt(0.19) * rng.normal(size=x.shape))
    model = NCCA(1, space=space, space_hidden=16, blend=1, check=False).fit(x[:3000], y[:3000])
    assert CCA(1).fit(x, y).score(x, y) < 0.75
    assert model.score(x[3000:], y[3000:]) == pytest.approx(0.9, abs=0.02)


def test_networks_do_not_learn_what_only_a_large_group_has():
    """Column 0 agrees better, but only in the group that has most of the rows."""
    rng = np.random.default_rng(0)
    groups = np.r_[np.zeros(5000, int), 1 + np.arange(2000) // 10]
    x, noise = rng.normal(size=(2, len(groups), 2))
    rho = np.where(groups[:, None] == 0, [0.99, 0.6], [0, 0.6])
    y = rho * x + np.sqrt(1 - rho**2) * noise
    model = NCCA(1, space="cca", space_hidden=16, space_dims=1, blend=1, check=False)
    assert model.fit(x, y).score(x[5000:], y[5000:]) < 0.3
    assert model.fit(x, y, groups=groups).score(x[5000:], y[5000:]) > 0.5


def test_a_partner_leaves_a_networks_target_unbiased():
    rng = np.random.default_rng(0)
    own, noise = rng.standard_normal((2, 100_000, 2))
    partner = own * [0.9, 0.2] + noise * np.sqrt([0.19, 0.96])
    left = networks._pooled(own, partner) - own
    np.testing.assert_allclose((left * own).mean(axis=0), 0, atol=1e-6)
    wanted = [r * np.sqrt(1 - r**2) / (1 + r**2) for r in (0.9, 0.2)]
    np.testing.assert_allclose(left.std(axis=0), wanted, atol=0.005)
