"""The joint embedding, pair scores and matches."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

from ncca_scale import CCA, NCCAWarning, ReadOptions, write_obsm
from ncca_scale.embedding import driver
from ncca_scale.errors import InputError, OutputExistsError
from tests.dense import curved_pairs

X, Y = curved_pairs(600)
NEW_X, NEW_Y = curved_pairs(300, seed=1)


def named(rows, letter, ids):
    columns = [f"{letter}{at}" for at in range(rows.shape[1])]
    return pd.DataFrame(rows, pd.Index([f"cell{i}" for i in ids], name="id"), columns)


@pytest.fixture(scope="module")
def model():
    return CCA(2).fit(named(X, "g", range(600)), named(Y, "p", range(600)))


def test_the_joint_embedding_is_the_mean_of_the_views_that_a_row_has(any_model):
    f, g = any_model.transform(NEW_X), any_model.transform_y(NEW_Y)
    x, y, expected = NEW_X.copy(), NEW_Y.copy(), (f + g) / 2
    x[:10], y[5:20], expected[:5], expected[5:10], expected[10:20] = (
        np.nan,
        np.nan,
        g[:5],
        np.nan,
        f[10:20],
    )
    np.testing.assert_allclose(any_model.transform_joint(x, y), expected, atol=1e-6)
    np.testing.assert_array_equal(any_model.transform_joint(None, NEW_Y), g)


def test_joint_rows_are_brought_together_by_id(model, tmp_path, client, monkeypatch):
    monkeypatch.setattr(driver, "_MOST_ROWS", 64)
    x, y = named(NEW_X, "g", range(300)), named(NEW_Y, "p", range(300))
    x[:200].to_csv(tmp_path / "x.csv")
    y[100:][::-1].to_parquet(tmp_path / "y.parquet")
    model.transform_joint(tmp_path / "x.csv", tmp_path / "y.parquet", out=tmp_path / "joint.csv")
    found, f, g = (
        pd.read_csv(tmp_path / "joint.csv", index_col="id"),
        model.transform(x),
        model.transform_y(y),
    )
    assert found.index[:200].equals(x.index[:200])
    expected = np.vstack([f[:100], (f + g)[100:200] / 2, g[200:]])
    np.testing.assert_allclose(found.loc[x.index], expected, atol=1e-5)


def test_a_mudata_gets_the_joint_embedding(model, mudata):
    x, y = named(NEW_X, "g", range(300))[:200], named(NEW_Y, "p", range(300))[::-1]
    cells = mudata.MuData({"prot": anndata.AnnData(y), "rna": anndata.AnnData(x)})
    write_obsm(model, cells)
    expected = pd.DataFrame(model.transform_joint(x, y), [*x.index, *y.index[:100]])
    np.testing.assert_allclose(cells.obsm["X_ncca"], expected.loc[cells.obs_names], atol=1e-6)
    with pytest.raises(InputError, match="modalities: one of prot, rna"):
        write_obsm(model, cells, "other", modalities=["rna", "atac"])


def test_a_pair_score_is_a_log_likelihood_ratio(model):
    f, g, expected = model.transform(NEW_X), model.transform_y(NEW_Y), 0
    for a, b, rho in zip(f.T, g.T, model.info_["held_out"]["correlations"], strict=True):
        together = multivariate_normal(cov=[[1, rho], [rho, 1]]).logpdf(np.c_[a, b])
        expected += together - norm.logpdf(a) - norm.logpdf(b)
    np.testing.assert_allclose(model.pair_scores(NEW_X, NEW_Y), expected, atol=1e-3)


def test_the_lowest_scores_are_the_swapped_pairs(any_model):
    y = np.vstack([np.roll(NEW_Y[:30], 1, axis=0), NEW_Y[30:]])
    assert (np.argsort(any_model.pair_scores(NEW_X, y))[:30] < 30).mean() > 0.6


def test_matches_are_the_highest_pair_scores_over_all_pages(any_model, monkeypatch):
    monkeypatch.setattr(driver, "_MOST_ROWS", 64)
    every = any_model.pair_scores(NEW_X[:8].repeat(300, axis=0), np.tile(NEW_Y, (8, 1))).reshape(
        8, 300
    )
    ids, scores = any_model.match(NEW_X[:8], NEW_Y, 4)
    np.testing.assert_allclose(scores, -np.sort(-every)[:, :4], atol=1e-3)
    np.testing.assert_allclose(np.take_along_axis(every, ids, axis=1), scores, atol=1e-3)


def test_matches_go_to_a_table_by_id(model, tmp_path, client):
    x, y = named(NEW_X, "g", range(300)), named(NEW_Y, "p", range(1000, 1300))
    y.to_csv(path := tmp_path / "y.csv")
    model.match(path, x[:3], 5, view="y", out=tmp_path / "found.csv")
    table, expected = pd.read_csv(tmp_path / "found.csv"), model.match(y, x[:3], 5, view="y")
    assert table["id"].tolist() == [*y.index.repeat(3)]
    assert table["rank"].tolist() == [1, 2, 3] * 300
    assert table["match"].tolist() == expected.ids.ravel().tolist()
    with pytest.raises(OutputExistsError, match="inputs are never changed"):
        model.match(path, x, view="y", out=path, overwrite=True)


def test_a_row_with_a_gap_matches_nothing():
    model = CCA(2, read_options=ReadOptions(missing="drop")).fit(X, Y)
    x, y = NEW_X[:3].copy(), NEW_Y[:3].copy()
    x[0, 1] = y[2, 0] = np.nan
    with pytest.warns(NCCAWarning, match="missing values"):
        ids, scores = model.match(x, y, 3)
    assert np.sort(ids).tolist() == [[-1, -1, -1], [-1, 0, 1], [-1, 0, 1]]
    np.testing.assert_array_equal(np.isnan(scores), ids < 0)
