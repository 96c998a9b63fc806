"""Extreme values are named, and long tails are not."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import subspace_angles

from ncca_scale import CCA, NCCA, NCCACV, PLCCA, MultiNCCA
from ncca_scale.errors import InputError
from tests.dense import curved_pairs

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
X, Y = curved_pairs(300)


def said(model):
    return [warning for warning in model.info_["warnings"] if "outlier" in warning]


def spoiled(rows, where, value):
    rows = rows.copy()
    rows[where] = value
    return rows


@pytest.mark.parametrize(
    "model", [CCA(), NCCA(2, standardize=True), PLCCA(), NCCACV(2, grid={"pca": [3]})], ids=repr
)
def test_one_far_value_is_named_with_its_place(model):
    table = pd.DataFrame(spoiled(X, (7, 2), 5000), columns=list("abcd"))
    [warning] = said(model.fit(table, Y))
    assert "5000 at row 8 (counting from 1), column 'c'" in warning


@pytest.mark.parametrize("count", [1, 20])
def test_a_far_value_of_a_confound_is_named(count):
    age = pd.DataFrame({"age": np.random.default_rng(0).normal(40, 10, 300)})
    assert not said(CCA().fit(X, Y, confounds=age))
    [warning] = said(CCA().fit(X, Y, confounds=spoiled(age, slice(count), -9999)))
    assert f"-9999 lies far from the other values of the confound 'age', in {count} " in warning


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("code", [-9999, -99.99, 32767])
def test_a_value_that_recurs_is_taken_for_a_code(form, code):
    x = form(spoiled(X, (slice(10, 300, 10), 1), code))
    [warning] = said(MultiNCCA(2, check=False).fit([Y, x, Y**2]))
    assert f"{code} lies far" in warning
    assert "29 times in 300 rows, first at row 11" in warning
    assert "--missing-values" in warning


def test_a_wild_row_beyond_the_sample_is_found():
    x = np.random.default_rng(0).normal(size=(60_000, 3))
    assert "row 41,235" in said(CCA(check=False).fit(spoiled(x, 41_234, x[0] * 1e4), x**3))[0]
    assert "row 6 " in said(CCA().fit(spoiled(X, 5, 12), Y))[0]


def test_an_update_is_searched_too():
    x, y = curved_pairs(100, 1)
    assert "-999 lies far" in said(NCCA(2).fit(X, Y).update(spoiled(x, (3, 0), -999), y))[0]


def test_a_refusal_that_an_outlier_causes_names_it():
    with pytest.raises(InputError, match=r"Too many components.*outlier 1e.12"):
        CCA(2).fit(spoiled(X, 3, 1e12), Y)


@pytest.mark.parametrize("kind", ["t", "lognormal", "counts", "flags", "ratings"])
def test_ordinary_columns_raise_no_alarm(kind):
    rng, shape = np.random.default_rng(0), (400, 100)
    x = {
        "t": rng.standard_t(4, shape),
        "lognormal": rng.lognormal(size=shape),
        "counts": rng.negative_binomial(0.3, 1 / (1 + rng.lognormal(size=100)), shape),
        "flags": rng.random(shape) < 0.01,
        "ratings": rng.integers(1, 6, shape),
    }[kind].astype(float)
    assert not said(CCA(check=False).fit(x, rng.normal(size=(400, 3))))


@pytest.mark.parametrize("confounded", [False, True])
@pytest.mark.parametrize(
    ("units", "offsets"), [([1e8, 1, 1e-5, 1e-13], 0), (1e-3, [0, 1e9, 0, -1e9])]
)
def test_cca_does_not_depend_on_units_or_offsets(units, offsets, confounded):
    x, y, more = X - X.mean(axis=0), Y - Y.mean(axis=0), {}
    if confounded:
        more["confounds"] = batch = np.arange(300) % 2
        x, y = (v - np.array([v[batch == b].mean(axis=0) for b in (0, 1)])[batch] for v in (x, y))
    model = CCA(3).fit(X * units + offsets, Y, **more)
    expected = np.cos(subspace_angles(x, y))[::-1]
    np.testing.assert_allclose(model.singular_values_, expected, atol=1e-4)
    found = model.correlations(X * units + offsets, Y, **more)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_columns_that_distances_cannot_see_are_named():
    x = X * [1, 1, 1e-8, 1]
    assert "number 3, vary less than a millionth" in NCCA(2).fit(x, Y).info_["warnings"][0]
    assert not NCCA(2, standardize=True).fit(x, Y).info_["warnings"]


def test_one_column_has_one_component():
    assert "curves of that one" in NCCA(2).fit(X[:, 0], Y).info_["warnings"][0]
    assert "curves" not in str(NCCA(1).fit(X[:, 0], Y).info_["warnings"])
