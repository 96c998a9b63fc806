"""The statistics of a verdict, against SciPy and against simulation."""

import numpy as np
import pytest
from scipy import stats

from ncca_scale.methods import inference
from ncca_scale.methods.inference import Dependence, Scored, SelectionBias


def test_one_fold_is_a_little_more_cautious_than_pearsons_test():
    f, noise = np.random.default_rng(0).normal(size=(2, 2000, 1))
    g = 0.1 * f + noise
    found = inference.estimated([[Scored(np.arange(2000), [f, g])]], Dependence(np.asarray))
    assert found.values[0] == pytest.approx(stats.pearsonr(f[:, 0], g[:, 0]).statistic)
    assert 1 < found.errors[0] * np.sqrt(2000 - 3) < 1.2


def test_errors_grow_with_the_clusters():
    f, g = np.random.default_rng(0).normal(size=(2, 300, 1))
    rows = np.arange(2700)
    folds = [[Scored(rows, [f[rows // 9], g[rows // 9]])]]
    apart, together = (
        inference.estimated(folds, Dependence(c)) for c in (np.asarray, lambda r: r // 9)
    )
    assert together.errors[0] == pytest.approx(3 * apart.errors[0], rel=0.02)


def test_adjusted_p_values_bound_the_chance_of_any_alarm():
    draws = np.random.default_rng(0).random((20_000, 6))
    assert np.mean([(inference.adjusted(each) < 0.05).any() for each in draws]) < 0.053


def test_the_luck_of_independent_candidates_is_that_of_their_maximum():
    bias = SelectionBias.of(np.zeros(20), 0.1 * np.eye(20), 1)
    assert bias.shift == pytest.approx(stats.norm.ppf(0.95 ** (1 / 20)) - 1.645, abs=0.1)
    assert bias.optimism == pytest.approx(0.1 * np.sqrt(2) * 1.867, rel=0.05)
    assert SelectionBias.of(np.arange(20.0), 0.1 * np.eye(20), 1).optimism < 0.01
