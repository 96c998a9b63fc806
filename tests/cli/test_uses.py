"""Each use of a model, as a command and in a job file, gives what Python does."""

import json

import numpy as np
import pandas as pd
import pytest

from ncca_scale import MultiNCCA, load
from tests.cli.support import cli, here, make_pair

X, Y = make_pair()
JOB = """
model = "model"
cluster = { workers = 0 }
inputs = { x = "x.npy", y = "y.npy", groups = "groups.npy" }
method = { n_components = 2, grid = { n_neighbors = [30, 60] } }
tune = {}
predict = { input = "x.npy", out = "predicted.npy", std = true }
joint = { x = "x.npy", y = "y.npy", out = "joint.npy" }
match = { input = "x.npy", candidates = "y.npy", k = 2, out = "matches.parquet" }
pair-scores = { x = "x.npy", y = "y.npy", out = "scores.csv" }
explain = { x = "x.npy", y = "y.npy", out = "columns.csv" }
compact = { out = "small", hidden = 16 }
update = { x = "new-x.npy", y = "new-y.npy", out = "newer", resolve = false }
"""


@pytest.fixture
def folder(tmp_path):
    for name, rows in {
        "x": X,
        "y": Y,
        **dict(zip(("new-x", "new-y"), make_pair(100, seed=1), strict=True)),
        "z": X[:, :2] + Y[:, :2],
        "groups": np.arange(600) // 20,
    }.items():
        np.save(tmp_path / f"{name}.npy", rows)
    return tmp_path


def assert_outputs(folder, model):
    np.testing.assert_allclose(
        np.load(folder / "predicted.npy"), np.hstack(model.predict(X, True)), atol=1e-5
    )
    np.testing.assert_allclose(
        np.load(folder / "joint.npy"), model.transform_joint(X, Y), atol=1e-6
    )
    assert pd.read_parquet(folder / "matches.parquet")["match"].tolist() == [
        *model.match(X, Y, 2).ids.flat
    ]
    np.testing.assert_allclose(
        pd.read_csv(folder / "scores.csv").pair_score, model.pair_scores(X, Y), atol=1e-4
    )
    table = pd.read_csv(folder / "columns.csv", index_col="column")
    np.testing.assert_allclose(table, np.c_[model.importance(X, Y), model.loadings()], atol=1e-4)
    assert load(folder / "small").score(X, Y) > 0.95 * model.score(X, Y)
    assert load(folder / "newer").info_["updates"][0]["how"] == "inserted"


def test_commands(model, folder, monkeypatch):
    monkeypatch.chdir(folder)
    lines = """
        predict x.npy --out predicted.npy --std
        joint x.npy y.npy --out joint.npy
        match x.npy y.npy --k 2 --out matches.parquet
        pair-scores x.npy y.npy --out scores.csv
        explain x.npy y.npy --out columns.csv
        compact --out small --hidden 16
        update new-x.npy new-y.npy --out newer --no-resolve
    """
    for command, *rest in map(str.split, lines.strip().splitlines()):
        here(command, model, *rest).ok()
        here(command, model, *rest).refused(2, "--overwrite")
        if command != "compact":
            here(command, model, *rest, "--overwrite").ok()
    assert_outputs(folder, load(model))
    here("compact", model, "--out", model, "--overwrite").refused(2, "cannot replace the full one")
    here("predict", "small", "x.npy", "--out", "p.npy").refused(4, "Use the full model")
    assert cli("info", "small").ok().out.count("compacted") == 1


def test_a_job_file(folder):
    (folder / "job.toml").write_text(JOB)
    cli("run", folder / "job.toml").ok()
    assert load(folder / "model").info_["held_out"]["split"] == "groups"
    assert_outputs(folder, load(folder / "model"))


def test_three_views(folder):
    paths, model = [folder / f"{name}.npy" for name in "xyz"], folder / "model"
    fitted = here("fit", *paths, "--names", "a,b,c", "--components", 2, "--out", model).ok()
    assert fitted.out.startswith("component  correlation")
    views = [np.load(path) for path in paths]
    expected = MultiNCCA(2).fit(views)
    score = json.loads(here("score", model, *paths, "--json").ok().out)["score"]
    assert score == pytest.approx(expected.score(views), abs=1e-4)
    (folder / "in").mkdir()
    np.save(folder / "in/z.npy", views[2])
    inbox = "--inbox", folder / "in", "--outbox", folder / "out", "--settle", 0, "--format", "npy"
    here("embed", model, *inbox, "--view", "c").ok()
    [embedded] = (folder / "out").glob("*.npy")
    np.testing.assert_allclose(np.load(embedded), expected.embedding(2), atol=1e-3)
    here("score", model, *paths[:2]).refused(2, "has 3 views")
    here("fit", *paths, "--method", "cca", "--out", folder / "other").refused(2, "takes two views")
