"""Small models, and models that have seen more pairs."""

import copy

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone

from ncca_scale import CCA, NCCA, NCCAWarning, load
from ncca_scale.errors import InputError, ModelError
from ncca_scale.revising import distillation
from ncca_scale.stages.base import through
from tests.cli.support import contents
from tests.dense import curved_pairs, in_blocks

X, Y = curved_pairs(600)
TEST = curved_pairs(1000, seed=1)


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr(distillation, "_FEWEST_STEPS", 300)
    monkeypatch.setattr(distillation, "_EPOCHS", 8)


def agreement(a, b):
    return min(np.corrcoef(u, v)[0, 1] for u, v in zip(a.T, b.T, strict=True))


def test_a_small_model_keeps_the_score_and_no_row(any_model, tmp_path):
    any_model.compact(*TEST, out=tmp_path / "small")
    small = load(tmp_path / "small")
    kept = small.score(*TEST) / any_model.score(*TEST)
    assert small.info_["compacted"]["kept"] == pytest.approx(kept)
    assert kept > 0.99
    assert agreement(small.transform(TEST[0]), any_model.transform(TEST[0])) > 0.99
    np.testing.assert_array_equal(small.transform(TEST[0][5:6]), small.transform(TEST[0])[5:6])
    np.testing.assert_allclose(small.loadings(), any_model.loadings(), atol=1e-6)
    assert 0.8 < small.drift(TEST[0]) < 1.2 < small.drift(TEST[0] + 1)

    chain = any_model._driver("x").chain()
    forms = X, chain.reducer(X), through(chain.stages[:-2], X), any_model.transform(X)
    for array in small._model.arrays.contents.values():
        assert len(array) < len(X) / 2
        for rows in (rows for rows in forms if array.shape[1:] == rows.shape[1:]):
            assert cdist(array, rows).min() > 1e-5


def test_a_small_model_says_what_it_lost_and_what_it_lacks():
    with pytest.warns(NCCAWarning, match="keeps only"):
        small = NCCA(2).fit(X, Y).compact(*TEST, hidden=1)
    with pytest.raises(ModelError, match="Use the full model"):
        small.predict(X)
    with pytest.raises(InputError, match="holds no training rows"):
        small.update(X, Y)
    with pytest.raises(ModelError, match="holds no training rows"):
        _ = small.embedding_x_


@pytest.mark.parametrize(("count", "resolve"), [(60, None), (600, True)])
def test_an_update_scores_like_a_refit_in_the_old_coordinates(any_model, count, resolve):
    x, y = curved_pairs(count, seed=2)
    model = copy.copy(any_model).update(x, y, resolve=resolve)
    refit = clone(any_model).fit(np.vstack([X, x]), np.vstack([Y, y]))
    # An update keeps a space's networks, which a refit trains on twice the rows. Where they are
    # the whole map, that alone costs from 0.6% to 1.8%, by the seed.
    is_network = model.get_params().get("space_hidden") and model.blend == 1
    share = 0.98 if resolve and is_network else 0.99
    assert model.score(*TEST) > share * refit.score(*TEST)
    # A new solve may turn towards the third component, which is nearly as good as the second.
    found = agreement(model.transform(TEST[0]), any_model.transform(TEST[0]))
    assert found == pytest.approx(min(model.info_.get("alignment", [1])), abs=0.03)
    assert found > (0.8 if resolve else 0.98)
    assert model.info_["n_rows"] == len(model.embedding_y_) == 600 + count
    assert agreement(model.embedding_x_[600:], model.transform(x)) > 0.98
    expected = np.corrcoef(np.vstack([X, x]).T, model.transform(np.vstack([X, x])).T)[:4, 4:]
    np.testing.assert_allclose(model.loadings(), expected, atol=1e-4)


@pytest.mark.parametrize(
    "make", [lambda: NCCA(2, n_neighbors=10), lambda: CCA(2)], ids=["ncca", "cca"]
)
@pytest.mark.filterwarnings("ignore")
def test_an_update_learns_from_its_pairs(make):
    model = make().fit(X[:15], Y[:15])
    before, refit = model.score(*TEST), make().fit(X, Y).score(*TEST)
    assert model.update(X[15:], Y[15:]).score(*TEST) > refit - (refit - before) / 2


@pytest.mark.parametrize("resolve", [False, True])
def test_a_stored_model_in_pages_is_updated_on_workers_and_left_whole(
    tmp_path, client, resolve, monkeypatch
):
    monkeypatch.setattr("ncca_scale.model.folder.IN_MEMORY_BYTES", 0)
    in_blocks(NCCA(2, work_dir=tmp_path), 250).fit(X, Y, out=tmp_path / "old")
    before, (x, y) = contents(tmp_path / "old"), curved_pairs(100, seed=2)
    load(tmp_path / "old").update(x, y, resolve=resolve, out=tmp_path / "new")
    new, in_memory = load(tmp_path / "new"), NCCA(2).fit(X, Y).update(x, y, resolve=resolve)
    assert contents(tmp_path / "old") == before
    np.testing.assert_allclose(new.transform(TEST[0]), in_memory.transform(TEST[0]), atol=5e-3)
    assert new.info_["aligned_to"] == load(tmp_path / "old").info_["id"]
    with pytest.warns(NCCAWarning, match="not added again"):
        assert new.update(x, y).info_["n_rows"] == 700


def test_mispaired_rows_are_not_added():
    model, (x, y) = NCCA(2).fit(X, Y), TEST
    with pytest.raises(InputError, match="Check that the rows are paired"):
        model.update(x, y[::-1])
    assert model.info_["n_rows"] == 600


def test_pairs_are_known_by_their_content(tmp_path):
    (x, y), model = curved_pairs(50, seed=2), NCCA(2).fit(X, Y)
    np.save(tmp_path / "x.npy", x[::-1].astype("f4"))
    model.update(x, y)
    with pytest.warns(NCCAWarning, match="added these very pairs"):
        model.update(tmp_path / "x.npy", y[::-1])
    with pytest.warns(NCCAWarning, match="has all these pairs already"):
        model.update(X[:100], Y[:100])
    assert model.info_["n_rows"] == 650
    with pytest.warns(NCCAWarning, match="20 of the 50 pairs are in the model already"):
        model.update(np.vstack([x[:20], TEST[0][:30]]), np.vstack([y[:20], TEST[1][:30]]))
