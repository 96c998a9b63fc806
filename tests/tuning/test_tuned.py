"""Choosing settings on held-out rows."""

from dataclasses import replace

import numpy as np
import pytest

from ncca_scale import NCCA, NCCACV, load
from ncca_scale.errors import InputError
from ncca_scale.evaluation import decorrelated_correlation
from ncca_scale.fitting import graphs
from ncca_scale.folds import make_split
from ncca_scale.tuning import search, selection, trials
from ncca_scale.views import open_view
from tests.dense import curved_pairs, in_blocks

X, Y = curved_pairs(400)


@pytest.fixture
def one_fold(monkeypatch):
    monkeypatch.setattr(selection, "_MOST_FOLDS", 1)


def test_scores_are_those_of_separate_fits_and_share_one_search(
    one_fold, monkeypatch, job, tmp_path
):
    searches, find = [], graphs.find_neighbors
    monkeypatch.setattr(graphs, "find_neighbors", lambda *args: searches.append(1) or find(*args))
    grid = {
        "n_neighbors": [10, 30],
        "bandwidth": [0.2],
        "extension": ["nadaraya-watson", "local-linear"],
    }
    model = in_blocks(NCCACV(2, grid=grid, check=False), 200).fit(X, Y, out=tmp_path / "model")
    assert len(searches) == 2  # One for the candidates, one for the final fit.

    [fold] = make_split(job, [open_view(X, "x", job), open_view(Y, "y", job)], None, 0).folds(
        [0.2], 400
    )
    held = fold.held(np.arange(400))
    for params, score in zip(model.cv_results_["params"], model.cv_results_["score"], strict=True):
        fitted = NCCA(2, **params).fit(X[~held], Y[~held])
        alone = fitted.transform(X[held]), fitted.transform_y(Y[held])
        assert score == pytest.approx(decorrelated_correlation(*alone), abs=0.01)
    refit = NCCA(2, **model.best_params_).fit(X, Y).transform(X)
    np.testing.assert_allclose(model.transform(X), refit, atol=1e-3)
    np.testing.assert_array_equal(load(tmp_path / "model").transform(X), model.transform(X))


def test_a_setting_cannot_win_on_a_solve_that_was_cut_short(one_fold, monkeypatch):
    grid = {"n_neighbors": [10, 30], "bandwidth": [0.2]}
    patient = NCCACV(2, grid=grid).fit(X, Y)
    monkeypatch.setattr(trials, "_HASTY", replace(trials._HASTY, svd_steps=1))
    hasty = NCCACV(2, grid=grid).fit(X, Y)
    assert min(hasty.cv_results_["score"]) < min(patient.cv_results_["score"]) - 0.01
    winner = patient.cv_results_["params"].index(hasty.best_params_)
    assert hasty.best_score_ == pytest.approx(patient.cv_results_["score"][winner], abs=1e-3)


def test_it_copes_with_badly_scaled_noise_unaided(one_fold):
    x, y = curved_pairs(700)
    x = np.hstack([x, 100 * np.random.default_rng(0).standard_normal((700, 6))])
    untuned, tuned = (m.fit(x[:300], y[:300]).score(x[300:], y[300:]) for m in (NCCA(2), NCCACV(2)))
    assert tuned > 1.7 > 0.5 > untuned


def test_it_runs_on_a_cluster(one_fold, client):
    model = NCCACV(2, grid={"n_neighbors": [3, 20]}).fit(X, Y)
    assert model.best_params_ == {"n_neighbors": 20}


@pytest.mark.parametrize("grid", [{"neighbours": [5]}, {"n_neighbors": 5}, {"bandwidth": [-1]}])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises(InputError, match=r"grid|bandwidth"):
        NCCACV(2, grid=grid).fit(X, Y)


def test_hidden_copies_do_not_make_tuning_lean_on_the_nearest_rows(monkeypatch):
    """Each source stands four times among shuffled rows, and its copies would be held out."""
    monkeypatch.setattr(selection, "_SAMPLE_ROWS", 2000)
    (x, y), new = curved_pairs(600, noise=0.3), curved_pairs(2000, 1, noise=0.3)
    rng = np.random.default_rng(1)
    rows = rng.permutation(2400) % 600
    model = NCCACV(2, effort=0.25).fit(
        *(v[rows] + 0.01 * rng.normal(size=v[rows].shape) for v in (x, y))
    )
    assert model.score(*new) > 0.97 * NCCA(2, bandwidth="adaptive").fit(x, y).score(*new)


def test_only_counts_are_normalised(one_fold):
    rng, depth = np.random.default_rng(0), np.random.default_rng(1).lognormal(size=(400, 1))
    counts = rng.poisson(20 * depth * np.exp(X @ rng.normal(size=(4, 12))))
    model = NCCACV(2, effort=0.25).fit(counts, np.exp(Y) * [1, 30, 1000])
    assert model.best_params_["normalize"] in (("log", None), ("clr", None))


@pytest.mark.parametrize(
    "candidate",
    [
        {"space": "cca", "space_hidden": 16, "blend": 1.0},
        {"space": "cca", "space_hidden": 16, "blend": 0.5},
        {"blend": 0.5, "blend_hidden": 16},
        {"extension": ("local-linear", "nadaraya-watson"), "extension_neighbors": (60, 5)},
        {"n_neighbors": (5, 40), "standardize": (True, False)},
    ],
    ids=str,
)
def test_networks_blends_and_settings_for_each_view_score_as_they_fit(candidate, one_fold, job):
    model = NCCACV(2, grid={name: [value] for name, value in candidate.items()}, check=False)
    split = make_split(job, [open_view(X, "x", job), open_view(Y, "y", job)], None, 0)
    held = split.folds([0.2], 400)[0].held(np.arange(400))
    alone = NCCA(2, check=False, **candidate).fit(X[~held], Y[~held])
    expected = decorrelated_correlation(alone.transform(X[held]), alone.transform_y(Y[held]))
    assert model.fit(X, Y).best_score_ == pytest.approx(expected, abs=0.03)


def test_a_large_search_tries_networks_and_each_views_own_smoother(monkeypatch):
    monkeypatch.setattr(selection, "_SAMPLE_ROWS", 500)
    monkeypatch.setattr(search, "HIDDEN_UNITS", 16)
    (x, y), new = curved_pairs(1000), curved_pairs(2000, 1)
    model = NCCACV(2).fit(x, y)
    tried = model.cv_results_["params"]
    assert any(each.get("space_hidden") for each in tried)
    assert any(isinstance(each.get("extension_neighbors"), tuple) for each in tried)
    assert model.score(*new) > NCCA(2).fit(x, y).score(*new) - 0.01
