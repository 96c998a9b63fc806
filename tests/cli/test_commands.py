import gzip
import json

import numpy as np
import pytest
import zarr

from ncca_scale import CCA, NCCA, PLCCA, load
from ncca_scale.baselines import NKCCA
from tests.cli.support import (
    FLAGS,
    assert_same_model,
    cli,
    here,
    make_pair,
    names,
    ncca,
    write_pair,
)


def test_fit_matches_the_estimator_and_leaves_only_the_model(model):
    assert_same_model(model, NCCA(2, n_neighbors=(25, 30)).fit(*make_pair()))
    assert names(model.parent) == ["model"]


@pytest.mark.parametrize(
    ("flags", "estimator"),
    [
        ("--method cca --ridge 0.5 --standardize y", CCA(2, ridge=0.5, standardize=(False, True))),
        ("--method plcca --linear y --set bandwidth=0.3", PLCCA(2, linear="y", bandwidth=0.3)),
        (
            "--no-balance --pca 2 none --bandwidth adaptive 0.4",
            NCCA(2, balance=False, pca=(2, None), bandwidth=("adaptive", 0.4)),
        ),
        ("--method nkcca --set rank=40 --seed 3", NKCCA(2, rank=40, random_state=3)),
    ],
    ids=["cca", "plcca", "ncca", "nkcca"],
)
def test_flags_reach_the_method(pair, tmp_path, flags, estimator):
    here("fit", *pair, "--out", tmp_path / "m", "--components", 2, *flags.split()).ok()
    assert_same_model(tmp_path / "m", estimator.fit(*make_pair()))


def test_unpaired_rows_and_alignment(model, pair, tmp_path):
    extra = make_pair(50, seed=2)[0]
    np.save(tmp_path / "more.npy", extra)
    flags = "--unpaired-x", tmp_path / "more.npy", "--align-to", model
    here("fit", *pair, *FLAGS, *flags, "--out", tmp_path / "m").ok()
    assert_same_model(tmp_path / "m", ncca().fit(*make_pair(), unpaired_x=extra, align_to=model))


@pytest.mark.parametrize(("view", "index"), [("x", 0), ("y", 1)])
def test_transform_of_the_training_rows_is_their_embedding(model, pair, tmp_path, view, index):
    here("transform", model, pair[index], "--view", view, "--out", tmp_path / "e.zarr").ok()
    expected = getattr(load(model), f"embedding_{view}_")
    np.testing.assert_allclose(zarr.open_array(tmp_path / "e.zarr")[:], expected, atol=5e-3)
    assert names(tmp_path) == ["e.zarr"]


def test_score_is_the_sum_of_correlations(model, tmp_path):
    printed = json.loads(here("score", model, *write_pair(tmp_path, seed=1), "--json").ok().out)
    x, y = make_pair(seed=1)
    f, g = load(model).transform(x), load(model).transform_y(y)
    expected = [np.corrcoef(f[:, i], g[:, i])[0, 1] for i in range(2)]
    assert printed["correlations"] == pytest.approx(expected, abs=1e-5)
    assert printed["score"] == pytest.approx(sum(expected), abs=1e-5)


def test_info(model):
    info = json.loads(cli("info", model, "--json").ok().out)
    assert info["singular_values"] == pytest.approx(load(model).singular_values_)
    assert info["settings"]["n_neighbors"] == [25, 30]
    assert {"recall", "residual", "stages"} <= info.keys()
    text = cli("info", model).ok().out
    for expected in (f"{info['singular_values'][1]:.4g}", "25 30", *info["stages"]):
        assert expected in text


def test_read_options_reach_fit_and_transform(tmp_path):
    x, y = make_pair(200)
    for name, rows, order in (("x", x, range(200)), ("y", y, range(199, -1, -1))):
        lines = ["|".join(["clé", *"abcd"[: rows.shape[1]]])]
        lines += ["|".join(map(str, [i, *rows[i]])).replace(".", ",") for i in order]
        (tmp_path / f"{name}.csv").write_text("\n".join(lines), encoding="cp850")
    flags = ["--id-column", "clé", "--encoding", "cp850", "--delimiter", "|", "--decimal", ","]
    views, model = (tmp_path / "x.csv", tmp_path / "y.csv"), tmp_path / "m"
    here("fit", *views, "--out", model, "--method", "cca", "--components", 2, *flags).ok()
    here("transform", model, views[0], "--out", tmp_path / "e.npy", "--header", *flags).ok()
    expected = CCA(2).fit(x, y).transform(x)
    np.testing.assert_allclose(np.load(tmp_path / "e.npy"), expected, atol=1e-4)


def test_plan_projects_a_cluster_that_is_not_there(tmp_path):
    for name in "xy":
        zarr.create_array(tmp_path / name, shape=(2_000_000, 784), chunks=(5000, 784), dtype="f4")
    command = "plan", tmp_path / "x", tmp_path / "y", "--workers", 16, "--memory-limit"
    plan = json.loads(cli(*command, "1GiB", "--json").ok().out)
    assert (plan["workers"], plan["memory_limit"]) == (16, 2**30)
    assert plan["memory"] < 2**30
    assert (plan["blocks"] - 1) * plan["block_rows"] < 2e6 <= plan["blocks"] * plan["block_rows"]
    assert f"{plan['tasks']:,}" in cli(*command, "1GiB").ok().out
    cli(*command, "256MiB").refused(3, "would do")
    assert names(tmp_path) == ["x", "y"]


def test_tune_prints_the_settings_of_the_model_that_it_saves(tmp_path):
    command = "tune", *write_pair(tmp_path, 300), "--components", 2, "--out", tmp_path / "m"
    grid = "--grid", "n_neighbors=30,60", "--grid", "bandwidth=adaptive"
    result = json.loads(here(*command, *grid, "--json").ok().out)
    saved = load(tmp_path / "m").info_["settings"]
    assert result["cv_results"]["n_neighbors"] == [30, 60]
    assert (
        min(result["cv_results"]["score"]) - 0.05
        < result["best_score"]
        <= max(result["cv_results"]["score"])
    )
    assert saved["bandwidth"] == "adaptive"
    assert {name: saved[name] for name in result["best_params"]} == result["best_params"]
    assert f"{result['best_score']:.4g}" in here(*command, *grid, "--overwrite").ok().out


def test_dataset(tmp_path):
    rng = np.random.default_rng(0)
    for part in ("train", "t10k"):
        arrays = {"images-idx3": rng.integers(0, 256, (60, 6, 6)), "labels-idx1": np.arange(60) % 3}
        for kind, values in arrays.items():
            header = np.array([0x800 + values.ndim, *values.shape], ">u4").tobytes()
            content = gzip.compress(header + values.astype("u1").tobytes())
            (tmp_path / f"{part}-{kind}-ubyte.gz").write_bytes(content)
    store = tmp_path / "d.zarr"
    command = "dataset", "noisy-mnist", "--source", tmp_path, "--out", store, "--held-out", 20
    here(*command, "--pairs", 70).ok()
    written = zarr.open_group(store, mode="r")
    assert (written["train/x"].shape, written["test/labels"].shape) == ((70, 36), (20,))
    here(*command).refused(2, "--overwrite")
