"""What the views share beyond a batch, or an age."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ncca_scale import CCA, NCCA, NCCACV, PLCCA, NCCAWarning, load
from ncca_scale.errors import InputError
from ncca_scale.tuning import rungs
from tests.cli.support import here
from tests.dense import assert_same_columns, curved_pairs, in_blocks

X, Y = curved_pairs(900)
CODES = np.random.default_rng(1).integers(3, size=900)
BATCH = np.array(["a", "b", "c"])[CODES]
SHIFTED = [v + 2 * np.random.default_rng(2).normal(size=(3, v.shape[1]))[CODES] for v in (X, Y)]
KNOWN, NEW = slice(600), slice(600, None)


def explained(embedding, codes):
    """The largest share of a component's variance that lies between the groups."""
    table = pd.DataFrame(embedding)
    return (table.groupby(codes).transform("mean").var() / table.var()).max()


@pytest.mark.filterwarnings("ignore:The neighbour graph is disconnected")
@pytest.mark.parametrize(
    "model",
    [NCCA(2), NCCA(2, space="kernel", space_rank=100), NCCA(2, space="linear"), CCA(2), PLCCA(2)],
    ids=repr,
)
def test_a_planted_batch_leads_the_plain_fit_and_is_gone_with_confounds(model, tmp_path):
    known, new = ([view[part] for view in SHIFTED] for part in (KNOWN, NEW))
    assert explained(model.fit(*known).transform(new[0]), CODES[NEW]) > 0.9
    clean = model.fit(X[KNOWN], Y[KNOWN]).score(X[NEW], Y[NEW])
    in_blocks(model, 250).fit(*known, confounds=BATCH[KNOWN]).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert explained(model.transform(new[0], confounds=BATCH[NEW]), CODES[NEW]) < 0.05
    assert model.score(*new, confounds=BATCH[NEW]) > clean - 0.06


def test_cca_with_confounds_is_partial_cca():
    design = np.eye(3)[CODES]
    left = [view - design @ np.linalg.lstsq(design, view)[0] for view in SHIFTED]
    expected = CCA(2).fit(*left)
    for batch in (BATCH, 10 * CODES):
        found = CCA(2).fit(*SHIFTED, confounds=batch)
        np.testing.assert_allclose(found.singular_values_, expected.singular_values_, atol=1e-5)
        assert_same_columns(
            found.transform(SHIFTED[0], confounds=batch), expected.embedding_x_, 1e-4
        )


def test_a_curved_effect_of_a_number_is_removed_and_predicted():
    age = np.random.default_rng(3).uniform(20, 80, 900)
    x, y = (view + 3 * ((age[:, None] - 50) / 30) ** 2 for view in (X, Y))
    model = CCA(2).fit(sparse.csr_array(x), y, confounds=age)
    assert explained(CCA(2).fit(x, y).embedding_x_, age // 6) > 0.7
    assert explained(model.transform(x, confounds=age), age // 6) < 0.05
    assert np.abs(model.predict(x, confounds=age) - y).mean() < 0.25
    assert model.loadings().shape == (4, 2)
    assert len(model.importance(x, y, confounds=age)) == 4


def test_tuning_on_a_sample_keeps_the_confounds_with_their_rows(monkeypatch):
    monkeypatch.setattr(rungs, "_FIRST_ROWS", 200)
    monkeypatch.setattr(rungs, "_FEWEST_ROWS", 100)
    model = NCCACV(2, effort=0.25).fit(*SHIFTED, confounds=BATCH)
    assert len({*model.cv_results_["n_rows"]}) == 2
    assert explained(model.transform(SHIFTED[0], confounds=BATCH), CODES) < 0.05
    assert model.best_score_ > 1.7


def test_named_columns_come_with_new_rows_and_batches(tmp_path):
    x = pd.DataFrame(SHIFTED[0], columns=[*"pqrs"]).assign(site=BATCH)
    (tmp_path / "in").mkdir()
    x.to_csv(path := tmp_path / "in/x.csv", index=False)
    np.save(tmp_path / "y.npy", SHIFTED[1])
    fit = "fit", path, tmp_path / "y.npy", "--method", "cca", "--confounds", "site"
    here(*fit, "--out", tmp_path / "model").ok()
    inbox = "--inbox", tmp_path / "in", "--outbox", tmp_path / "out", "--settle", 0
    here("embed", tmp_path / "model", *inbox, "--format", "npy").ok()
    model, expected = load(tmp_path / "model"), CCA(2).fit(*SHIFTED, confounds=BATCH).embedding_x_
    [embedded] = (tmp_path / "out").glob("*.npy")
    for found in (model.transform(x), model.transform(path).compute(), np.load(embedded)):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(InputError, match=r"removes confounds.*'site'"):
        model.transform_y(SHIFTED[1])


def test_wrong_confounds_are_named():
    model = CCA(2).fit(*SHIFTED, confounds=BATCH)
    with pytest.warns(NCCAWarning, match="did not see: 'd'"):
        model.transform(X[:2], confounds=np.array(["a", "d"]))
    refusals = {
        "give those of view x": lambda: model.transform(X),
        "5 confounds for the 900 rows": lambda: model.transform(X, confounds=BATCH[:5]),
        "fitted without confounds": lambda: CCA(2).fit(X, Y).transform(X, confounds=BATCH),
        "none is an id": lambda: CCA(2).fit(X, Y, confounds=np.arange(900).astype(str)),
        "explain all of view y": lambda: CCA(2).fit(X, Y, confounds=Y),
    }
    for words, call in refusals.items():
        with pytest.raises(InputError, match=words):
            call()


@pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
@pytest.mark.parametrize(
    "estimator",
    [CCA(2, ridge=0.1), NCCA(2), NCCACV(2, grid={"space": ["cca"], "blend": [1.0]})],
    ids=repr,
)
def test_their_removal_does_not_make_held_out_noise_correlate(estimator):
    totals = []
    for rng in map(np.random.default_rng, range(6)):
        (x, y), confounds = rng.normal(size=(2, 80, 200)), rng.normal(size=(80, 14))
        totals.append(estimator.fit(x, y, confounds=confounds).info_["held_out"]["total"] / 2)
    assert abs(np.mean(totals)) < 0.15


def bent(effect, values, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, len(values), 5))
    return CCA(1).fit(*(noise + effect(values)[:, None]), confounds=values)


@pytest.mark.filterwarnings("ignore:Every component is at chance")
@pytest.mark.parametrize(
    "effect", [lambda v: 8 * np.exp(-5 * v), lambda v: 2 * np.log(v), lambda v: v**2 / 2]
)
def test_a_curved_effect_is_removed_too(effect):
    values = np.random.default_rng(1).lognormal(0, 0.8, 150)
    found = [bent(effect, values, seed).summary().correlation[1] for seed in range(6)]
    assert np.mean(found) < 0.12  # A straight line leaves over 0.6.


@pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
def test_a_straight_effect_and_time_get_no_more_knots():
    values = np.random.default_rng(1).normal(size=150)
    for model in bent(lambda v: 3 * v, values), bent(np.sin, np.arange(150.0) / 10):
        assert len(model.info_["confounds"][0]["knots"]) == 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_loadings_are_partial_correlations(form):
    x = np.c_[SHIFTED[0], CODES]
    model, levels = CCA(2).fit(form(x), SHIFTED[1], confounds=BATCH), pd.Series(BATCH)
    columns, scores = (
        (table := pd.DataFrame(each)) - table.groupby(levels).transform("mean")
        for each in (SHIFTED[0], model.embedding_x_)
    )
    expected = np.vstack([np.corrcoef(columns.T, scores.T)[:4, 4:], [0, 0]])
    np.testing.assert_allclose(model.loadings(), expected, atol=1e-4)
    np.testing.assert_allclose(model.loadings("x", form(x), confounds=BATCH), expected, atol=1e-4)
    unshifted = CCA(2).fit(X, Y, confounds=BATCH).loadings(interval=0.95)
    np.testing.assert_allclose(model.loadings(interval=0.95)[:4], unshifted, atol=0.01)
