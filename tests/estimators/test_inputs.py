"""Bad input gives one clear error; awkward input simply works."""

import dask.array as da
import numpy as np
import pytest
import zarr

from ncca_scale import CCA, NCCA, NCCACV, PLCCA
from ncca_scale.errors import InputError
from tests.dense import curved_pairs, in_blocks

X, Y = curved_pairs(300)
NEW = curved_pairs(200, seed=1)


def with_value(value):
    changed = Y.copy()
    changed[17, 2] = value
    return changed


@pytest.fixture(scope="module")
def plain():
    return NCCA(2).fit(X, Y)


@pytest.mark.parametrize("method", [NCCA, PLCCA, CCA, NCCACV])
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, Y[:-1], "300 rows.*299"),
        (X, with_value(np.nan), "view y has NaN.*row 17, column 2"),
        (X, with_value(-np.inf), "view y has infinity.*row 17, column 2"),
        (X.astype(str), Y, "view x holds text"),
        (X[:0], Y[:0], "empty"),
        (X, np.ones((300, 2)), "All rows of view y are the same"),
        (X[:2], Y[:2], "components"),
        ("absent.zarr", Y, "absent.zarr"),
        (X, None, "both views"),
    ],
)
def test_bad_data_leaves_nothing_behind(method, x, y, message, tmp_path):
    with pytest.raises(InputError, match=message):
        method(2, work_dir=tmp_path / "work").fit(x, y, out=tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "setting",
    [
        {"n_components": 0},
        {"n_neighbors": (5, 5, 5)},
        {"n_neighbors": 10**6},
        {"bandwidth": float("nan")},
        {"bandwidth": "wide"},
        {"pca": 0.5},
        {"recall": 1.5},
        {"search": "tree"},
        {"metric": "manhattan"},
        {"balance": "no"},
        {"extension_ridge": 0},
        {"random_state": -1},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))} is "):
        NCCA(**setting).fit(X, Y)


def test_a_linear_view_limits_the_components():
    with pytest.raises(InputError, match="view y is mapped linearly and has only 3"):
        PLCCA(4, linear="y").fit(X, Y)


def test_a_wrong_width_is_refused_before_anything_is_computed(plain):
    for rows in (Y, da.from_array(Y)):
        with pytest.raises(InputError, match="3 features, but NCCA is expecting 4"):
            plain.transform(rows)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 1e-20,
        lambda x: (x * 1e20).astype(np.float32),
        lambda x: x + 1e9,
        lambda x: np.column_stack([x, np.full(len(x), 7.0)]),
        lambda x: x @ np.linalg.qr(np.random.default_rng(0).standard_normal((2500, 4)))[0].T,
    ],
    ids=["tiny", "huge", "huge mean", "constant column", "more columns than rows"],
)
def test_changes_that_keep_distances_keep_the_result(plain, change):
    model = NCCA(2).fit(change(X), Y)
    np.testing.assert_allclose(model.transform(change(NEW[0])), plain.transform(NEW[0]), atol=5e-3)


def test_a_one_dimensional_view():
    assert NCCA(1).fit(X, Y[:, 0]).score(NEW[0], NEW[1][:, 0]) > 0.9


def test_fewer_rows_than_neighbours():
    model = NCCA(2).fit(X[:8], Y[:8])
    np.testing.assert_allclose(model.transform(X[:8]), model.embedding_x_, atol=1e-5)


def test_a_far_row_takes_the_value_of_its_nearest_training_rows(plain):
    far = plain.transform(np.array([[1e6, 0, 0, 0], [1e30, 0, 0, 0]]))
    assert np.abs(far).max() < 2 * np.abs(plain.embedding_x_).max()
    assert np.abs(far[0]).max() > 0


@pytest.mark.filterwarnings("ignore:The neighbour graph is disconnected")
@pytest.mark.parametrize("search", ["exact", "scan"])
@pytest.mark.parametrize("both", [False, True])
def test_half_the_rows_identical(search, both):
    x, y = curved_pairs(700)
    x[::2] = x[0]
    if both:
        y[::2] = y[0]
    model = in_blocks(NCCA(3, search=search), 250).fit(x, y)
    np.testing.assert_allclose(model.transform(x[::2]), model.embedding_x_[::2], atol=1e-4)
    assert np.sort(model.correlations(*NEW))[-2:].min() > 0.8


def test_class_labels_as_a_view():
    labels = (Y[:, 0] > 0) + 2 * (Y[:, 1] > 0)
    assert NCCA(3).fit(X, labels).score(X, labels) > 2.2


def test_chunked_input_gives_a_lazy_array_and_leaves_no_files(plain, client, tmp_path):
    x = zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(70, 3))
    model = NCCA(2, work_dir=tmp_path / "work").fit(x, da.from_array(Y, chunks=(111, 2)))
    lazy = model.transform(tmp_path / "x.zarr")
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), plain.embedding_x_, atol=1e-4)
    assert model.score(x, Y) == pytest.approx(plain.score(X, Y), abs=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["x.zarr"]


def test_score_sums_the_correlations(plain):
    f, g = plain.transform(NEW[0]), plain.transform_y(NEW[1])
    assert plain.score(*NEW) == pytest.approx(np.corrcoef(f.T, g.T).diagonal(2).sum())
