"""Every estimator, through every option of a fit."""

import numpy as np
import pytest
from sklearn.base import clone

from ncca_scale import CCA, NCCA, NCCACV, PLCCA, MultiNCCA, MultiNCCACV, load
from ncca_scale.baselines import ACE, DCCA, FKCCA, NKCCA
from ncca_scale.settings import SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
GRID = {"bandwidth": ["adaptive"]}  # A fixed one gives normal tails components of their own.
ESTIMATORS = {
    "cca": CCA(1),
    "plcca": PLCCA(1),
    "ncca": NCCA(1, bandwidth="adaptive"),
    "kernel space": NCCA(
        1,
        space="kernel",
        space_rank=30,
        space_ridge=1e-2,
        space_bandwidth=3,
        space_dims=1,
        blend=0.5,
    ),
    "linear map": NCCA(1, space="linear", blend=1),
    "nccacv": NCCACV(1, grid=GRID, effort=0.05),
    "nkcca": NKCCA(1, rank=30, ridge=1e-2),
    "fkcca": FKCCA(1, rank=30, ridge=1e-2),
    "dcca": DCCA(1, hidden_layers=(8,), epochs=25, batch_size=50, learning_rate=0.03),
    "ace": ACE(1, bandwidth="adaptive", tol=0.1),
    "three": MultiNCCA(1),
    "three, incomplete": MultiNCCA(1),
    "three, incomplete, in a space": MultiNCCA(1, space="cca"),
    "three, incomplete, a map": MultiNCCA(1, space="cca", blend=1),
    "three, incomplete, tuned": MultiNCCACV(1, grid=GRID, effort=0.05),
}


class Case:
    """Each view has z, with a correlation of 0.86 between two, and may be shifted by a batch."""

    def __init__(self, name):
        self.name, self.is_multiview = name, name.startswith("three")

    def estimator(self, **settings):
        return clone(ESTIMATORS[self.name]).set_params(**{"check": False, **settings})

    def data(self, seed=0, n_rows=240, shift=0.0, share=1.0):
        """Return the views, z, and the batch."""
        rng = np.random.default_rng(seed)
        z, batch = rng.normal(size=n_rows), np.arange(n_rows) % 2
        signal = np.c_[share * z, shift * batch, np.zeros(n_rows)]
        views = [signal + 0.4 * rng.normal(size=signal.shape) for _ in range(2 + self.is_multiview)]
        return views, z, batch

    def arguments(self, views):
        if "incomplete" in self.name:
            views = [view.copy() for view in views]
            views[0][:15] = views[2][-25:] = np.nan
        return [views] if self.is_multiview else views

    def fit(self, views, settings=(), **options):
        return self.estimator(**dict(settings)).fit(*self.arguments(views), **options)

    def tracks(self, model, views, z, **options):
        """Return the lowest correlation of a view's embedding with z."""
        embeddings = (model.transform(v, view=at, **options)[:, 0] for at, v in enumerate(views))
        return min(abs(np.corrcoef(each, z)[0, 1]) for each in embeddings)


@pytest.fixture(params=ESTIMATORS)
def case(request):
    return Case(request.param)


def test_confounds(case):
    (views, _, batch), (new, z, new_batch) = case.data(shift=6), case.data(1, shift=6)
    model = case.fit(views, confounds=batch)
    assert case.tracks(model, new, z, confounds=new_batch) > 0.8


def test_alignment(case):
    old, (views, _, _) = case.fit(case.data()[0]), case.data(1)
    flipped = [-view for view in views]  # So that unaligned signs cannot be right both times.
    for rows in (views, flipped):
        model = case.fit(rows, align_to=old)
        assert np.corrcoef(model.transform(views[0]).T, old.transform(views[0]).T)[0, 1] > 0.9


def test_significance_and_the_check(case):
    settings = {"significance": True, "check": True}
    real, noise = (case.fit(case.data(share=share)[0], settings).info_ for share in (1, 0))
    assert real["n_significant"] == 1
    # At 5%, one of these estimators would be expected to fire on noise.
    assert real["summary"]["p_value"][0] < 1e-6 < 0.002 < noise["summary"]["p_value"][0]
    assert real["singular_values"][0] > real["noise_floor"]
    assert noise["singular_values"][0] < noise["noise_floor"]
    assert real["held_out"]["total"] > 0.7 > 0.4 > noise["held_out"]["total"]


def test_groups_are_held_out_whole(case):
    rng, groups = np.random.default_rng(0), np.arange(240) // 3
    views = [v[groups] + 0.01 * rng.normal(size=(240, 3)) for v in case.data(share=0)[0]]
    info = case.fit(views, {"check": True}, groups=groups).info_
    assert info["held_out"]["split"] == "groups"
    assert info["summary"]["p_value"][0] > 0.002


@pytest.mark.parametrize("resolve", [None, True])
def test_update_save_and_load(case, resolve, tmp_path):
    (views, z, _), more = case.data(), case.data(2, n_rows=150)[0]
    case.fit(views, out=tmp_path / "old")
    model = load(tmp_path / "old").update(*case.arguments(more), resolve=resolve)
    complete = case.data(3, n_rows=20)[0]
    model.update(*([complete] if case.is_multiview else complete), out=tmp_path / "new")
    model = load(tmp_path / "new")
    # A map learns only from the samples that have every view.
    assert model.info_["n_rows"] == (330 if case.name.endswith("a map") else 410)
    assert case.tracks(model, views, z) > 0.8
    before = load(tmp_path / "old").transform(views[0])
    assert np.corrcoef(model.transform(views[0]).T, before.T)[0, 1] > 0.9
    rows = np.vstack(
        [
            *(case.arguments(v)[0][0] if case.is_multiview else v[0] for v in (views, more)),
            complete[0],
        ]
    )
    rows = rows[~np.isnan(rows[:, 0])]
    assert np.corrcoef(np.ravel(model.embedding_x_), model.transform(rows)[:, 0])[0, 1] > 0.95


def test_gaps(case):
    views, z, _ = case.data()
    views[1][100:110, 2] = np.nan
    model = case.estimator(missing="impute").fit(*case.arguments(views))
    assert case.tracks(model, views, z) > 0.8


@pytest.mark.parametrize(
    "settings",
    [{"normalize": "clr"}, {"standardize": True}, {"metric": "cosine"}, {"pca": 2}],
    ids=str,
)
def test_new_rows_are_reduced_as_the_training_rows_were(case, settings):
    if not settings.keys() <= case.estimator().get_params().keys():
        pytest.skip("A tuner chooses it.")
    views = [np.exp(view) * [1, 2, 3] for view in case.data()[0]]
    model, rows = case.fit(views, settings), views[1]
    same = {
        "normalize": (rows + 1) * 3 - 1,
        "metric": rows * np.arange(1, 241)[:, None],
    }.get(*settings, rows)
    expected = model.embedding(1) if case.is_multiview else model.embedding_y_
    np.testing.assert_allclose(model.transform(same, view=1), expected, atol=1e-3)


def test_lags(case, tmp_path):
    """The first view has z two rows before the others have."""
    (views, _, _), (new, z, _) = case.data(), case.data(1)
    for each in (views, new):
        each[0] = np.roll(each[0], -2, axis=0)
    case.fit(views, {"lags": ([-2, 0], 0, None)[: len(views)]}, out=tmp_path / "model")
    assert case.tracks(load(tmp_path / "model"), new, z) > 0.7


def test_column_weights(case):
    """Without them, the batch would be the first component."""
    (views, _, _), (new, z, _) = case.data(shift=6), case.data(1, shift=6)
    assert case.tracks(case.fit(views, {"column_weights": [1, 0, 1]}), new, z) > 0.8


def test_every_setting_of_the_table_belongs_to_an_estimator():
    assert SETTINGS.keys() <= {name for each in ESTIMATORS.values() for name in each.get_params()}
