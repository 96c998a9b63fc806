"""Choosing settings on held-out rows."""

from dataclasses import replace

import numpy as np
import pytest
from distributed import Client

from ncca_scale import NCCA, NCCACV, NCCAWarning, load
from ncca_scale.errors import InputError
from ncca_scale.evaluation import decorrelated_correlation
from ncca_scale.fitting import graphs
from ncca_scale.folds.dependence import make_split
from ncca_scale.tuning import rungs, steps, trials
from ncca_scale.views import open_view
from tests.dense import curved_pairs, in_blocks

X, Y = curved_pairs(400)


@pytest.fixture
def one_fold(monkeypatch):
    monkeypatch.setattr(rungs, "FOLDS", 1)


def first_fold(job):
    split = make_split(job, [open_view(X, "x", job), open_view(Y, "y", job)], None, 0)
    return split.partition(400)[0].scored(np.arange(400))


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

    held = first_fold(job)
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
    scores = [model.cv_results_["score"][winner] for model in (hasty, patient)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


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


def test_hidden_copies_do_not_make_tuning_lean_on_the_nearest_rows():
    """Each source stands four times among shuffled rows."""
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
        {"space": "cca", "space_ridge": (0.3, 0.01), "pca": 3, "blend": 1.0},
        {"space": "kernel", "space_ridge": 1e-3, "space_rounds": 1, "blend": 1.0},
    ],
    ids=str,
)
def test_networks_blends_and_settings_for_each_view_score_as_they_fit(candidate, one_fold, job):
    model = NCCACV(2, grid={name: [value] for name, value in candidate.items()}, check=False)
    held = first_fold(job)
    alone = NCCA(2, check=False, **candidate).fit(X[~held], Y[~held])
    expected = decorrelated_correlation(alone.transform(X[held]), alone.transform_y(Y[held]))
    assert model.fit(X, Y).cv_results_["score"] == pytest.approx([expected], abs=0.03)


def test_a_search_on_two_rungs_tries_networks_and_is_judged_on_reserved_rows(monkeypatch):
    monkeypatch.setattr(rungs, "_FIRST_ROWS", 800)
    monkeypatch.setattr(rungs, "_RESERVING_ROWS", 8000)
    monkeypatch.setattr(steps, "HIDDEN_UNITS", 16)
    (x, y), new = curved_pairs(9000, noise=0.3), curved_pairs(4000, 1, noise=0.3)
    model = NCCACV(2).fit(x, y)
    assert len({*model.cv_results_["n_rows"]}) == 2
    assert any(each.get("space_hidden") for each in model.cv_results_["params"])
    assert model.score(*new) > NCCA(2, check=False).fit(x, y).score(*new) - 0.01
    np.testing.assert_allclose(model.summary().correlation, model.correlations(*new), atol=0.04)


@pytest.mark.parametrize(
    "given", [{"random_state": 2}, {"metric": "cosine"}, {"missing": "impute"}]
)
def test_the_best_settings_give_the_same_model(given):
    x = (
        np.where(np.arange(400)[:, None] % 50 + np.arange(4), X, np.nan)
        if "missing" in given
        else X
    )
    tuned = NCCACV(2, effort=0.05, check=False, **given).fit(x, Y)
    again = NCCA(2, check=False, **tuned.best_params_).fit(x, Y)
    np.testing.assert_allclose(again.transform(X), tuned.transform(X), atol=1e-4)


def test_workers_do_not_change_the_choice(cluster):
    here = NCCACV(2, effort=0.1, check=False).fit(X, Y)
    with Client(cluster):
        there = NCCACV(2, effort=0.1, check=False).fit(X, Y)
    assert there.best_params_ == here.best_params_
    np.testing.assert_allclose(there.cv_results_["score"], here.cv_results_["score"], atol=1e-4)


def test_the_best_of_many_on_noise_is_not_taken_for_a_finding():
    x, y = np.random.default_rng(0).normal(size=(2, 60, 20))
    with pytest.warns(NCCAWarning, match="Every component is at chance"):
        model = NCCACV(3).fit(x, y)
    assert model.best_score_ < max(model.cv_results_["score"]) - 0.2
    assert model.info_["held_out"]["total"] < 0.25
