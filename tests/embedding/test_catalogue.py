"""Stored candidates, against `pair_scores` of every pair and against FAISS."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from ncca_scale import CCA, NCCAWarning
from ncca_scale.errors import InputError
from tests.cli.support import here
from tests.dense import curved_pairs

X, Y = curved_pairs(700, seed=1)
QUERIES, IDS = X[:6], np.array([f"item {n}" for n in range(700)])
ITEMS = pd.DataFrame(Y, IDS)


@pytest.fixture(scope="module")
def model():
    old = CCA(2).fit(*curved_pairs(300, seed=2))
    return CCA(2).fit(*curved_pairs(300), align_to=old)  # Its rotation is more than signs.


@pytest.fixture(scope="module")
def truth(model):
    scores = model.pair_scores(np.repeat(QUERIES, len(Y), axis=0), np.tile(Y, (6, 1)))
    scores = scores.reshape(6, -1)
    return np.argsort(-scores, axis=1)[:, :4], -np.sort(-scores, axis=1)[:, :4]


def check(found, ids, scores):
    np.testing.assert_array_equal(found[0], ids)
    np.testing.assert_allclose(found[1], scores, atol=1e-4)


def test_embeddings_that_could_pass_for_rows(tmp_path):
    model = CCA(2).fit(X, Y[:, :2])
    model.transform_to(Y[:, :2], path := tmp_path / "items.zarr", view="y")
    with pytest.warns(NCCAWarning, match="embedded=True"):
        model.match(QUERIES, path)


def test_an_array_of_embeddings(model, truth):
    embedding = model.transform_y(Y)
    check(model.match(QUERIES, embedding, 4, embedded=True), *truth)
    assert model.match(QUERIES, embedding[:3], 4, embedded=True).ids.shape == (6, 3)


@pytest.mark.parametrize("ending", ["zarr", "npy", "parquet", "csv", "nc"])
def test_stored_embeddings_keep_their_ids(model, truth, ending, tmp_path):
    model.transform_to(ITEMS, path := tmp_path / f"items.{ending}", view="y")
    check(model.match(QUERIES, path, 4, embedded=True), IDS[truth[0]], truth[1])
    check(model.match(QUERIES, model.catalogue(path), 4), IDS[truth[0]], truth[1])
    if ending != "csv":
        with pytest.raises(InputError, match="of view y, not of view x"):
            model.catalogue(path, view="x")
        with pytest.warns(NCCAWarning, match="coordinates may be others"):
            CCA(2, check=False).fit(X, Y).catalogue(path)


def test_the_command(model, truth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model"), np.save("x.npy", QUERIES), model.transform_to(ITEMS, "g.zarr", view="y")
    here("match", "model", "x.npy", "g.zarr", "--embedded", "--k", 4, "--out", "best.csv").ok()
    assert pd.read_csv("best.csv").match.tolist() == IDS[truth[0]].ravel().tolist()


def test_faiss_ranks_as_match_does(model, truth, tmp_path):
    catalogue = model.catalogue(model.transform_y(Y))
    queries = model.query_vectors(model.transform(QUERIES))
    np.savez(tmp_path / "vectors.npz", items=catalogue.vectors, queries=queries)
    code = (  # In a process of its own, since FAISS brings its own OpenMP and BLAS.
        "import faiss, numpy as np; v = np.load('vectors.npz'); index = faiss.IndexFlatIP(4);"
        "index.add(v['items']); np.savez('found.npz', *index.search(v['queries'], 4)[::-1])"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    check([*np.load(tmp_path / "found.npz").values()], *truth)


@pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
def test_rows_with_gaps_match_nothing():
    model, x, y = CCA(2, missing="drop", check=False).fit(X, Y), QUERIES.copy(), Y[:9].copy()
    x[1, 0] = y[3, 0] = np.nan
    found = model.match(x, model.catalogue(model.transform_y(y)), 8)
    check(found, *model.match(x, y, 8))
    assert 3 not in found.ids
    assert (found.ids[1] == -1).all()


def test_bad_candidates_are_refused(model):
    catalogue = model.catalogue(model.transform_y(Y))
    with pytest.raises(InputError, match="3 columns, and the model has 2"):
        model.match(QUERIES, Y, embedded=True)
    with pytest.raises(InputError, match="catalogue is of view y"):
        model.match(Y, catalogue, view="y")
    with pytest.raises(InputError, match="another model's"):
        CCA(2, check=False).fit(X, Y).match(QUERIES, catalogue)
    with pytest.raises(InputError, match="what transform returned"):
        model.query_vectors(QUERIES)
