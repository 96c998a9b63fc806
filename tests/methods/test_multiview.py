"""Three or more views, against a dense calculation."""

import numpy as np
import pandas as pd
import pytest

from ncca_scale import NCCA, MultiNCCA, MultiNCCACV, NCCAWarning, load
from ncca_scale.errors import InputError
from ncca_scale.evaluation import write_report
from ncca_scale.tuning import rungs
from tests import dense


def three(n_rows, seed=0):
    x, y = dense.curved_pairs(n_rows, seed)
    clean = dense.curved_pairs(n_rows, seed, noise=0)[0]
    return [
        x,
        y,
        np.tanh(2 * clean[:, [0, 2]])
        + 0.15 * np.random.default_rng(seed + 9).normal(size=(n_rows, 2)),
    ]


VIEWS, NEW = three(400), three(500, seed=1)


def by_dense_matrices(views, rank):
    reduced = [dense.reducer(view)(view) for view in views]
    smoothers = [dense.weights(rows, rows, 20, 0.5) for rows in reduced]
    k = np.block([[a @ b.T * (a is not b) for b in smoothers] for a in smoothers])
    scale = np.ones(len(k))
    for _ in range(500):
        scale = np.sqrt(scale / (k @ scale))
    values, vectors = np.linalg.eigh(scale[:, None] * k * scale)
    leading = slice(-2, -2 - rank, -1)
    return values[leading], np.sqrt(len(k)) * vectors[:, leading]


@pytest.mark.parametrize("block_rows", [None, 150])
def test_it_is_the_eigenvectors_of_the_balanced_smoothers(block_rows):
    model = dense.in_blocks(MultiNCCA(2, check=False), block_rows).fit(VIEWS)
    values, vectors = by_dense_matrices(VIEWS, 2)
    np.testing.assert_allclose(model.singular_values_, values, atol=1e-4)
    dense.assert_same_columns(np.vstack([model.embedding(at) for at in range(3)]), vectors, 5e-3)
    np.testing.assert_allclose(model.transform(VIEWS[2], view=2), model.embedding(2), atol=1e-4)


def test_two_views_give_ncca():
    many, two = MultiNCCA(2).fit(VIEWS[:2]), NCCA(2).fit(*VIEWS[:2])
    np.testing.assert_allclose(many.singular_values_, two.singular_values_, atol=1e-4)
    dense.assert_same_columns(many.transform(NEW[1], view=1), two.transform_y(NEW[1]), 5e-3)


def test_named_views_are_stored_and_used(tmp_path, client):
    names = "sound", "lips", "tongue"
    settings = {
        "n_neighbors": (15, 20, 25),
        "space": "kernel",
        "space_rank": 60,
        "work_dir": tmp_path,
    }
    MultiNCCA(2, **settings).fit(dict(zip(names, VIEWS, strict=True)), out=tmp_path / "model")
    model = load(tmp_path / "model")
    f, g, h = (model.transform(rows, view=name) for rows, name in zip(NEW, names, strict=True))
    pairs = [
        [np.corrcoef(u, v)[0, 1] for u, v in zip(a.T, b.T, strict=True)]
        for a, b in ((f, g), (f, h), (g, h))
    ]
    np.testing.assert_allclose(model.correlations(NEW), np.mean(pairs, axis=0), atol=1e-6)
    assert model.score(NEW) == pytest.approx(model.info_["held_out"]["total"], abs=0.1)
    assert model.score(NEW) > 1.75
    np.testing.assert_allclose(
        model.transform_joint({"tongue": NEW[2], 0: NEW[0]}), (f + h) / 2, atol=1e-6
    )
    assert np.abs(model.predict(NEW[1], view="lips", target="tongue") - NEW[2]).mean() < 0.22
    assert model.importance(NEW, view="tongue").min() > 0.5
    assert model.update(three(40, seed=2)).compact(NEW, hidden=16).score(NEW) > 1.75
    write_report(model, tmp_path / "report.html")
    assert "Top loadings of view tongue" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("block_rows", [None, 250])
def test_samples_that_each_lack_a_view_link_all_three(block_rows):
    views = three(900)
    for at, view in enumerate(views):
        view[at::3] = np.nan
    model = dense.in_blocks(MultiNCCA(2), block_rows).fit(views)
    assert model.info_["n_rows"] == 900
    assert model.score(NEW) > MultiNCCA(2).fit(VIEWS).score(NEW) - 0.03
    present = views[1][~np.isnan(views[1][:, 0])]
    np.testing.assert_allclose(model.transform(present, view=1), model.embedding(1), atol=1e-4)


def test_tuning_with_ids_that_some_views_lack(monkeypatch, tmp_path):
    monkeypatch.setattr(rungs, "FOLDS", 1)
    x, y, z = (pd.DataFrame(view, [f"s{i}" for i in range(400)]) for view in VIEWS)
    with pytest.warns(NCCAWarning, match="10 of the 400 samples have fewer than two views"):
        model = MultiNCCACV(2, effort=0.25).fit([x, y[10:][::-1], z[100:]])
    assert model.score(NEW) > 1.75
    again = MultiNCCA(2, **model.best_params_).fit([x[10:], y[10:], z[100:]])
    assert again.score(NEW) == pytest.approx(model.score(NEW), abs=0.01)
    write_report(model, tmp_path / "report.html")


def test_wrong_views_are_refused():
    refusals = {
        "one list or dict": lambda: MultiNCCA().fit(*VIEWS[:2]),
        "one for each view": lambda: MultiNCCA(n_neighbors=(5, 5)).fit(VIEWS),
        "cannot be called '../a'": lambda: MultiNCCA().fit({"../a": VIEWS[0], "b": VIEWS[1]}),
        "use one of '0', '1', '2'": lambda: MultiNCCA(2).fit(VIEWS).transform(NEW[0], view=3),
    }
    for words, call in refusals.items():
        with pytest.raises(InputError, match=words):
            call()


def test_many_components_in_blocks_are_not_taken_from_the_negative_end():
    whole, in_blocks = (
        dense.in_blocks(MultiNCCA(60, 5, check=False), rows).fit(VIEWS) for rows in (None, 250)
    )
    np.testing.assert_allclose(in_blocks.singular_values_, whole.singular_values_, atol=1e-5)


def test_a_network_learns_from_no_partner_where_rows_are_not_aligned():
    views = three(600)
    for at, view in enumerate(views):
        view[at::3] = np.nan
    plain, blended = (MultiNCCA(2, blend=b, blend_hidden=32).fit(views) for b in (0, 0.9))
    assert blended.score(NEW) > plain.score(NEW) - 0.03
