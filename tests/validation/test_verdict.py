"""What `summary` says, against known correlations and against data that can say nothing."""

import numpy as np
import pytest

from ncca_scale import CCA, NCCA, NCCACV, MultiNCCA, load
from ncca_scale.errors import InputError, ModelError
from ncca_scale.methods import curves
from tests.cli.support import cli, here

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")


def gaussian(n_rows, rho=(0.85, 0.6, 0, 0), seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, n_rows, len(rho)))
    return x, np.multiply(rho, x) + np.sqrt(1 - np.square(rho)) * noise


def said(model):
    return " ".join(model.info_["warnings"])


@pytest.mark.parametrize("n_rows", [150, 1000, 6000])
def test_the_limits_hold_the_truth_and_only_real_components_pass(n_rows):
    model = CCA(3).fit(*gaussian(n_rows))
    table, truth = model.summary(), model.correlations(*gaussian(50_000, seed=1))
    assert [*table] == ["correlation", "low", "high", "p_value", "repeats"]
    assert ((table.low < truth) & (truth < table.high)).all()
    assert (table.high - table.low < 8 / np.sqrt(min(n_rows, 1000))).all()
    assert (table.p_value < 0.05).tolist() == [True, True, False]
    assert model.info_["n_significant"] == 2
    assert model.info_["held_out"]["correlations"] == [*table.correlation]
    assert "Components [3] (counting from 1) are at chance" in said(model)


def test_forty_samples_are_enough_for_a_strong_relation():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(40, 2))
    x, y = (z @ rng.normal(size=(2, d)) + rng.normal(size=(40, d)) for d in (120, 21))
    model = NCCACV(2, effort=0.25).fit(x, y)
    assert (model.summary().p_value < 0.001).all()
    assert model.info_["held_out"]["n_rows"] == 40


@pytest.mark.parametrize("kind", ["six groups", "a random walk", "twelve rows"])
def test_where_the_data_supports_no_verdict_it_says_so(kind):
    (x, y), options = gaussian(12 if kind == "twelve rows" else 120), {}
    if kind == "six groups":
        options["groups"] = np.arange(120) % 6
    elif kind == "a random walk":
        x, y = x.cumsum(axis=0), y.cumsum(axis=0)
    model = CCA(2, significance=True).fit(x, y, **options)
    assert model.summary()[["low", "high", "p_value"]].isna().all(axis=None)
    assert "cannot support a verdict" in model.summary().attrs["note"]
    assert "cannot support a verdict" in said(model)
    assert "at chance" not in said(model)
    with pytest.raises(InputError, match="cannot support intervals"):
        model.loadings(interval=0.95)


def test_an_aligned_model_is_judged_in_its_own_coordinates():
    x, y = gaussian(1000, (0.9, 0.5))
    old = CCA(2).fit(*gaussian(1000, (0.5, 0.9), 1))
    model = CCA(2).fit(x, y, align_to=old)
    np.testing.assert_allclose(model.summary().correlation, [0.5, 0.9], atol=0.07)


def test_the_summary_is_stored_and_printed(tmp_path):
    for name, rows in zip("xy", gaussian(100), strict=True):
        np.save(tmp_path / f"{name}.npy", rows)
    views, out = [tmp_path / "x.npy", tmp_path / "y.npy"], tmp_path / "model"
    fitted = here("fit", *views, "--method", "cca", "--out", out).ok().out
    first = f"{load(out).summary().correlation[1]:.3f}"
    for printed in (fitted, cli("info", out).ok().out):
        header, row = printed.splitlines()[:2]
        assert header.split() == ["component", "correlation", "low", "high", "p_value", "repeats"]
        assert row.split()[:2] == ["1", first]


def test_a_model_without_a_summary_says_why():
    with pytest.raises(ModelError, match=r"no summary.*check=False"):
        CCA(check=False).fit(*gaussian(50)).summary()


def test_a_curve_of_an_earlier_component_is_named():
    z, noise = np.random.default_rng(0).uniform(-1, 1, (2, 600, 1))
    table = NCCA(3, bandwidth="adaptive").fit(z, z + 0.05 * noise).summary()
    assert table.repeats.fillna(0).tolist() == [0, 1, 1]
    assert CCA(2).fit(*gaussian(600)).summary().repeats.isna().all()


def test_a_noisy_product_of_earlier_components_repeats_and_a_new_factor_does_not():
    a, b, c, *noise = np.random.default_rng(0).normal(size=(7, 2000))
    views = [np.c_[a, b, a * b + noise[v], c + noise[2 + v]] for v in range(2)]
    first, second, product, new = curves.repeated(views, np.array([1, 1, 0.5, 0.5]))
    assert (first, second, new) == (None, None, None)
    assert product in (0, 1)


def test_depth_trends_and_groups_are_named_and_their_remedies_work():
    rng = np.random.default_rng(0)
    depth, order, groups = rng.lognormal(size=(200, 1)), np.arange(200), np.arange(200) % 20
    counts = [rng.poisson(20 * depth * rng.lognormal(size=d)) for d in (30, 10)]
    trends, subjects = (
        [rng.normal(size=(200, 3)) + shared[:, None] for _ in "xy"]
        for shared in (order / 20, 5 * rng.normal(size=20)[groups])
    )
    for words, views, options, remedy in (
        ("sequencing depth", counts, {}, np.hstack([depth, np.log(depth)])),
        ("trend in the order", trends, {}, order),
        ("groups' identity", subjects, {"groups": groups}, groups.astype(str)),
    ):
        assert words in said(CCA(1).fit(*views, **options))
        assert words not in said(CCA(1).fit(*views, **options, confounds=remedy))
    assert not said(CCA(1).fit(*gaussian(200)))


def test_a_rotation_makes_no_second_component_real():
    turn = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    old = CCA(2).fit(*(each @ turn for each in gaussian(300, (0.95, 0.6), 1)))
    assert CCA(2).fit(*gaussian(300, (0.9, 0)), align_to=old).info_["n_significant"] == 1


def test_groups_that_are_confounds_too_leave_what_is_shared_within_them():
    groups, shifts = np.arange(120) // 20, np.random.default_rng(1).normal(size=(2, 6, 4))
    x, y = np.array(gaussian(120)) + 5 * shifts[:, groups]
    row = CCA(1).fit(x, y, groups=groups, confounds=groups.astype(str)).summary().loc[1]
    assert row.low < 0.85 < row.high < row.low + 0.3


def test_copies_that_link_all_groups_make_no_finding():
    x, y = np.tile(np.random.default_rng(0).normal(size=(2, 60, 20)), (1, 2, 1))
    groups = np.r_[np.arange(60) // 3, 20 + np.random.default_rng(1).permutation(60) // 3]
    model = CCA(1).fit(x, y, groups=groups)
    assert model.info_["n_significant"] == 0
    assert "Copies of pairs link all the groups" in said(model)


def test_a_study_within_subjects_may_be_sorted_by_subject():
    (x, y), subjects = gaussian(80, (0.85, 0, 0)), np.arange(80) // 2
    shifts = 3 * np.random.default_rng(1).normal(size=(40, 3))[subjects]
    model = CCA(1).fit(x + shifts, y - shifts, groups=subjects, confounds=subjects.astype(str))
    assert (model.info_["held_out"]["split"], model.info_["n_significant"]) == ("rows", 1)


def test_a_view_that_shares_nothing_is_named():
    (x, y), noise = gaussian(200, (0.95, 0)), np.random.default_rng(1).normal(size=(200, 2))
    assert "View c is at chance" in said(MultiNCCA(1).fit({"a": x, "b": y, "c": noise}))
    assert "at chance" not in said(MultiNCCA(1).fit({"a": x, "b": y, "c": x + 0.3 * noise}))
