"""A fit's check of itself, and what is held out together."""

import warnings

import numpy as np
import pytest
from distributed import Client
from scipy.signal import lfilter

from ncca_scale import CCA, NCCA, NCCACV, NCCAWarning
from ncca_scale.evaluation import decorrelated_correlation
from ncca_scale.fitting.description import FitArguments
from ncca_scale.fitting.inputs import open_inputs
from ncca_scale.validation import cross_fitting
from tests.dense import curved_pairs


def weak_linear(n_rows):
    rng = np.random.default_rng(0)
    shared = np.c_[rng.normal(size=(n_rows, 2)), np.zeros((n_rows, 28))]
    return [shared + rng.normal(size=shared.shape) for _ in "xy"]


def test_the_check_foretells_new_pairs_and_changes_nothing():
    (x, y), new = curved_pairs(2000, noise=0.3), curved_pairs(3000, 1, noise=0.3)
    model, unchecked = NCCA(3).fit(x, y), NCCA(3, check=False).fit(x, y)
    held = model.info_["held_out"]
    np.testing.assert_allclose(held["correlations"], model.correlations(*new), atol=0.07)
    np.testing.assert_allclose(held["linear"], CCA(3).fit(x, y).correlations(*new), atol=0.1)
    np.testing.assert_array_equal(model.transform(new[0]), unchecked.transform(new[0]))
    assert "held_out" not in unchecked.info_


def test_a_large_fit_checks_itself_on_its_own_graphs(monkeypatch):
    """Pairs that had shaped the solution would correlate at its singular values."""
    monkeypatch.setattr(cross_fitting, "SCORED_ROWS", 2000)
    (x, y), new = curved_pairs(24_000, noise=0.4), curved_pairs(3000, 1, noise=0.4)
    model = NCCA(1, n_neighbors=12).fit(x, y)
    assert model.info_["held_out"]["total"] == pytest.approx(model.score(*new), abs=0.03)
    with pytest.warns(NCCAWarning, match="Every component is at chance"):
        shuffled = NCCA(1, n_neighbors=12).fit(x, y[::-1])
    assert shuffled.singular_values_[0] > 0.3 > 0.07 > abs(shuffled.info_["held_out"]["total"])
    assert shuffled.info_["held_out"]["trained_on"] == 22_000


def test_independent_views_are_at_chance():
    with pytest.warns(NCCAWarning, match="Every component is at chance"):
        NCCA(2).fit(*np.random.default_rng(0).normal(size=(2, 500, 5)))


def test_where_linear_cca_wins_a_fit_says_so_and_tuning_returns_it():
    x, y = weak_linear(5000)
    with pytest.warns(NCCAWarning, match="Linear CCA does clearly better.*NCCACV"):
        NCCA(2, n_neighbors=5).fit(x[:3000], y[:3000])
    model = NCCACV(2).fit(x[:1500], y[:1500])
    assert model.info_["tuning"]["winner"].endswith("linear map")  # Alone, or in a blend.
    assert model.score(x[3000:], y[3000:]) > 0.99 * CCA(2).fit(x[:1500], y[:1500]).score(
        x[3000:], y[3000:]
    )
    again = NCCA(2, **model.best_params_).fit(x[:1500], y[:1500])
    np.testing.assert_allclose(again.transform(x), model.transform(x), atol=1e-4)


def checked(x, y, **given):
    with warnings.catch_warnings(action="ignore"):
        return NCCA(2, n_neighbors=8).fit(x, y, **given).info_["held_out"]


def test_a_subject_is_held_out_whole():
    rng = np.random.default_rng(0)
    subjects = rng.permutation(np.arange(1200) // 12)
    x, y = rng.normal(size=(2, 100, 6))[:, subjects] + 0.5 * rng.normal(size=(2, 1200, 6))
    assert checked(x, y)["total"] > 0.9 > 0.45 > checked(x, y, groups=subjects)["total"]


def test_near_copies_are_held_out_in_runs():
    x, y = lfilter(np.ones(25), 1, np.random.default_rng(0).normal(size=(2, 1500, 30)), axis=1)
    in_order, shuffled = (
        checked(x, y),
        checked(*(v[np.random.default_rng(0).permutation(1500)] for v in (x, y))),
    )
    assert (in_order["split"], shuffled["split"]) == ("runs", "rows")
    assert shuffled["total"] > 1.9 > 1 > in_order["total"]
    assert in_order["chance"] > 2 * shuffled["chance"]


def test_the_noise_floor_holds_in_a_learned_space():
    x, y = np.random.default_rng(0).normal(size=(2, 300, 20))
    y[:, 0] = x[:, 0] + 0.1 * y[:, 0]
    with pytest.warns(NCCAWarning, match=r"Components \[2, 3\].*at chance"):
        model = NCCA(3, space="cca", blend=1, significance=True, check=False).fit(x, y)
    assert model.singular_values_[0] > model.info_["noise_floor"] > model.singular_values_[1] > 0.35


def test_a_repeated_component_counts_once():
    f = np.random.default_rng(0).normal(size=(1000, 1))
    assert decorrelated_correlation(np.c_[f, f, f], np.c_[f, f, f]) == pytest.approx(1)


def test_scales_and_gaps_are_learned_without_the_scored_rows(job):
    x, y = curved_pairs(100)
    x[::7, 0] = np.nan
    spec = CCA(2, standardize=True, missing="impute")._describe()

    def trained(name, shift):
        own = x + shift * (np.arange(100) >= 80)[:, None]
        trial = job.trial(name)
        views = open_inputs(trial, spec, FitArguments({"x": own, "y": y})).views
        fit = cross_fitting.refitted(trial, spec, views, lambda r: r < 80, lambda r: r >= 80)
        return cross_fitting.whole(fit.rows[0])

    np.testing.assert_array_equal(trained("plain", 0), trained("shifted", 50))


def test_confounds_do_not_tie_held_out_rows_to_the_rest():
    rng, found = np.random.default_rng(0), []
    for _ in range(4):
        x, y, confounds = (rng.normal(size=(100, d)) for d in (150, 100, 14))
        with warnings.catch_warnings(action="ignore"):
            found += [*CCA(3, ridge=0.1).fit(x, y, confounds=confounds).summary().correlation]
    assert abs(np.mean(found)) < 0.1


def test_workers_give_the_same_summary(cluster):
    x, y = curved_pairs(200)
    with Client(cluster):
        there = NCCA(2).fit(x, y).summary()
    np.testing.assert_allclose(
        NCCA(2).fit(x, y).summary().iloc[:, :3], there.iloc[:, :3], atol=1e-4
    )
