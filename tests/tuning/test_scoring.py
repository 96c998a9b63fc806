"""Aiming the search at the user's job."""

import numpy as np
import pytest

from ncca_scale import CCA, NCCACV, NCCAWarning
from ncca_scale.errors import InputError
from ncca_scale.tuning.scoring import Score

RNG = np.random.default_rng(0)
# One factor is almost free of noise, so its curves correlate better than the other factors do.
Z, NOISE = RNG.normal(size=(1200, 4)), np.array([0.02, 0.4, 0.4, 0.4])
X, Y = (Z + NOISE * RNG.normal(size=Z.shape) for _ in "xy")


def recall(model):
    best = model.fit(X[:700], Y[:700]).match(X[700:], Y[700:], k=1).ids[:, 0]
    return np.mean(best == np.arange(500))


def test_retrieval_matches_as_well_as_linear_cca_and_the_default_names_it():
    linear = recall(CCA(4))
    assert recall(NCCACV(4, scoring="retrieval", effort=0.25)) > 0.95 * linear
    with pytest.warns(NCCAWarning, match="scoring='retrieval'"):
        assert recall(NCCACV(4, effort=0.25)) < 0.8 * linear


def test_a_function_is_maximised():
    grid = {"space": ["cca"], "blend": [1.0], "space_ridge": [1e-3, 1e3]}
    x = X * [1, 30, 1, 1]

    def chosen(sign):
        model = NCCACV(1, grid=grid, scoring=lambda f, g: sign * np.corrcoef(f.T, g.T)[0, 1])
        return model.fit(x, Y).best_params_["space_ridge"]

    assert (chosen(1), chosen(-1)) == (1e-3, 1e3)


@pytest.mark.parametrize("scoring", ["accuracy", None, lambda f, g: f, lambda f, g: np.nan])
def test_a_bad_scoring_is_refused(scoring):
    with pytest.raises(InputError, match="scoring"):
        NCCACV(1, grid={"n_neighbors": [9]}, scoring=scoring).fit(X, Y)


def test_a_lead_has_to_exceed_the_noise_of_the_difference():
    shared, own = np.random.default_rng(0).normal(size=(2, 40))
    assert Score(1.1, shared + 0.001 * own).beats(Score(1.0, shared))
    assert not Score(1.1, shared + 0.1 * own).beats(Score(1.0, shared))
