"""Exported models, run by onnxruntime."""

import json
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest

from ncca_scale import CCA, NCCA, PLCCA, MultiNCCA, NCCAWarning, ReadOptions
from ncca_scale.baselines import DCCA, FKCCA, NKCCA
from ncca_scale.errors import InputError, OutputExistsError
from tests.cli.support import cli
from tests.dense import curved_pairs

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
X, Y = (each.astype(np.float32) for each in curved_pairs(300))
NEW = curved_pairs(50, seed=1)[0].astype(np.float32)


@pytest.fixture
def served(tmp_path):
    def run(model, rows, dtype="float32", view="x", **more):
        model.export(path := tmp_path / "model.onnx", view=view, dtype=dtype, overwrite=True)
        onnx.checker.check_model(path, full_check=True)
        session = onnxruntime.InferenceSession(path)
        run.metadata = session.get_modelmeta().custom_metadata_map
        inputs = {name: np.asarray(each, dtype) for name, each in {"rows": rows, **more}.items()}
        embedding, vectors = session.run(["embedding", "query_vectors"], inputs)
        np.testing.assert_allclose(vectors, model.query_vectors(embedding), 1e-5, 1e-4)
        return embedding

    return run


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "model",
    [
        CCA(2),
        PLCCA(2),
        NKCCA(2, rank=100, ridge=1e-6),
        FKCCA(2, rank=100, ridge=1e-6),
        DCCA(2, hidden_layers=(16, 16), epochs=2),
        NCCA(2, space="linear", blend=1),
        NCCA(2, space="kernel", space_rank=60, space_rounds=1, blend=1),
        NCCA(2, space="cca", space_hidden=16, blend=1),
    ],
    ids=str,
)
def test_every_kind_of_map(model, served):
    rows = NEW.copy()
    rows[7, 1] = np.nan
    model.set_params(check=False, missing="drop").fit(X, Y)
    same(served(model, rows), model.transform(rows))


def test_neighbours_are_compacted_first(served, tmp_path):
    model = MultiNCCA(2, check=False).fit({"a": Y, "b": X})
    with pytest.raises(InputError, match="Compact the model first"):
        model.export(tmp_path / "model.onnx")
    assert not [*tmp_path.iterdir()]
    small = model.compact(hidden=8)
    same(served(small, NEW, view="b"), small.transform(NEW, view="b"))


@pytest.mark.parametrize(
    "settings",
    [
        {"normalize": "log"},
        {"normalize": "clr"},
        {"normalize": "tfidf"},
        {"metric": "cosine", "standardize": True},
        {"lags": ([-3, 0, 1], 0), "column_weights": ([1, 2, 3, 0], None), "pca": 5},
    ],
    ids=str,
)
def test_preprocessing_is_included(settings, served):
    x, y, new = (np.exp(2 * each).round() for each in (X, Y, NEW))
    new[0] = 0
    model = CCA(2, check=False, **settings).fit(x, y)
    same(served(model, new), model.transform(new))


def test_a_table_with_categories_codes_and_confounds(served):
    rng, names = np.random.default_rng(0), ["a", "b", "c", "größe"]
    table = pd.DataFrame(X, columns=names).assign(empty=np.nan, kind=rng.choice([*"pq"], 300))
    others = pd.DataFrame({"age": Y[:, 0] + X[:, 3], "site": rng.choice([*"uvw"], 300)})
    options = ReadOptions(missing_values=[-99.99])
    model = CCA(2, read_options=options, check=False).fit(table, Y, confounds=others)
    model.set_params(missing="impute")
    table.loc[3, "a"], table.loc[4, "b"], others.loc[5, "site"] = -99.99, np.nan, "new"
    rows = pd.get_dummies(table, prefix_sep="=")
    codes = others.assign(site=pd.Index([*"uvw"]).get_indexer(others.site))
    same(served(model, rows, confounds=codes), model.transform(table, confounds=others))
    assert json.loads(served.metadata["columns"]) == [*rows.columns]
    assert json.loads(served.metadata["confounds"])[1] == {"name": "site", "levels": [*"uvw"]}


def test_columns_that_float32_cannot_hold(served):
    model = CCA(2, check=False).fit(x := X.astype(float) + 1e5, Y)
    with pytest.warns(NCCAWarning, match="float64"):
        served(model, x)
    same(served(model, x, "float64"), model.transform(x))


@pytest.mark.parametrize("settings", [{"metric": "cosine"}, {"normalize": ("clr", None)}])
def test_rescaled_rows_that_float32_cannot_hold(settings, served):
    with pytest.warns(NCCAWarning, match="float64"):
        served(CCA(2, check=False, **settings).fit(x := X.astype(float) + 1e5, Y), x)


def test_a_confound_that_float32_cannot_hold(served):
    times = 1.7e9 + np.arange(300.0)[:, None]
    model = CCA(2, check=False).fit(x := X + (times - 1.7e9) / 30, Y, confounds=times)
    with pytest.warns(NCCAWarning, match="float64"):
        served(model, x, confounds=times)
    same(served(model, x, "float64", confounds=times), model.transform(x, confounds=times))


@pytest.mark.parametrize("offsets", [[-6, -3], [-1, 0, 2], [2]])
def test_windows_stop_at_a_row_with_a_gap(offsets, served):
    model, x = CCA(2, lags=(offsets, 0), missing="drop", check=False).fit(X, Y), X.copy()
    x[[50, 51, 90], 1] = np.nan
    same(found := served(model, x), model.transform(x))
    assert np.flatnonzero(np.isnan(found[:, 0])).tolist() == [50, 51, 90]


def test_refusals(tmp_path):
    model = CCA(2, missing="impute", check=False).fit(np.c_[X, X + 0.01 * X**2], Y)
    with pytest.raises(InputError, match="fills gaps"):
        model.export(tmp_path / "model.onnx")
    with pytest.raises(InputError, match=r"with \.onnx"):
        model.export(tmp_path / "model.json")
    (tmp_path / "theirs.onnx").write_text("weights")
    with pytest.raises(OutputExistsError, match="never replaced"):
        model.set_params(missing="drop").export(tmp_path / "theirs.onnx", overwrite=True)


def test_the_command_gives_a_file_that_needs_nothing_of_ours(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = CCA(2, check=False).fit(X, Y, out="model")
    cli("export", "model", "--view", "y", "--out", "y.onnx").ok()
    np.save("y.npy", Y)
    code = (
        "import sys; sys.modules['ncca_scale'] = None; import numpy as np, onnxruntime as ort;"
        "np.save('g.npy', ort.InferenceSession('y.onnx').run(None, {'rows': np.load('y.npy')})[0])"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    same(np.load("g.npy"), model.transform_y(Y))
