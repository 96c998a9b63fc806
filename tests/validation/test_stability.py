"""Intervals of loadings, against loadings that are known."""

import numpy as np
import pytest

from ncca_scale import CCA, NCCA, load
from ncca_scale.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")


def study(n_rows, seed=0):
    """Two factors, in columns 0 and 1, and in 2. The other columns are noise."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n_rows, 2)) * [2.5, 1.2]
    signal = np.c_[z[:, [0, 0, 1]], np.zeros((n_rows, 3))]
    return [signal + rng.normal(size=signal.shape) for _ in "xy"]


@pytest.mark.parametrize("n_rows", [150, 5000])
def test_intervals_hold_the_true_loadings(n_rows):
    truth, held = CCA(2, check=False).fit(*study(100_000, 99)).loadings().to_numpy(), []
    for seed in range(4):
        table = CCA(2).fit(*study(n_rows, seed)).loadings(interval=0.95)
        own = truth * np.sign((truth * table["loading"].to_numpy()).sum(axis=0))
        held.append((table["low"] < own) & (own < table["high"]))
        assert (table["high"] - table["low"]).to_numpy().mean() < 8 / np.sqrt(n_rows)
    assert np.mean(held) > 0.85


def test_a_stored_model_with_neighbours_marks_the_columns_that_carry_it(tmp_path):
    x, y = study(300)
    NCCA(1, bandwidth="adaptive").fit(x, y, confounds=np.arange(300) % 2, out=tmp_path / "model")
    table = load(tmp_path / "model").loadings("y", interval=0.99)
    assert np.flatnonzero(table["low"] * table["high"] > 0).tolist() == [0, 1]


def test_copies_of_a_subject_do_not_narrow_the_intervals():
    (x, y), groups = study(60), np.arange(600) % 60
    plain = CCA(1).fit(x, y).loadings(interval=0.95)
    copied = CCA(1).fit(x[groups], y[groups], groups=groups).loadings(interval=0.95)
    widths = [(each["high"] - each["low"]).to_numpy().mean() for each in (plain, copied)]
    assert widths[1] == pytest.approx(widths[0], rel=0.3)


@pytest.mark.parametrize("options", [{"interval": 95}, {"interval": 0.9, "rows": np.ones((5, 6))}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(InputError, match="interval"):
        CCA(1).fit(*study(50)).loadings(**options)
