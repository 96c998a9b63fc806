import shutil

import numpy as np
import pytest

from ncca_scale.jobs import steps
from tests.cli.support import cli, here, make_pair, names


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method ncka", ["Did you mean ncca?"]),
        ("--method cca --neighbors 5", ["CCA has no setting n_neighbors"]),
        ("--method cca --unpaired-x {x}", ["does not take unpaired_x"]),
        ("--set n_neighbours=5", ["Did you mean n_neighbors?"]),
        ("--set recall", ["NAME=VALUE"]),
        ("--recall 0.9 --set recall=0.8", ["twice"]),
        ("--neighbors 1 2 3", ["one for each view"]),
        ("--neighbors many", ["n_neighbors"]),
        ("--components 5000", ["components"]),
        ("--comp 2", ["unrecognized"]),
        ("--align-to nowhere", ["nowhere", "does not exist"]),
    ],
)
def test_bad_settings(pair, tmp_path, flags, words):
    flags = flags.format(x=pair[0]).split()
    here("fit", *pair, "--out", tmp_path / "m", *flags).refused(2, *words)
    assert names(tmp_path) == []


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        ("--workers -1", "0 or more"),
        ("--memory-limit plenty", "1GiB"),
        ("--memory-limit 2", "unit"),
        ("--cluster-timeout 0", "positive"),
        ("--scheduler-file s.json --memory-limit 1GiB", "local cluster"),
        ("--scheduler-file s.json --tls-cert c.pem", "CA file"),
        ("--scheduler-file s.json --tls-cert c.pem --tls-ca-file a.pem", "a.pem does not exist"),
    ],
)
def test_bad_cluster_options(pair, tmp_path, flags, word):
    cli("fit", *pair, "--out", tmp_path / "m", *flags.split()).refused(2, word)


def test_bad_data(pair, model, tmp_path):
    x, y = make_pair()
    x[17, 2] = np.nan
    np.save(tmp_path / "nan.npy", x)
    np.save(tmp_path / "short.npy", y[:-1])
    out = "--out", tmp_path / "out.zarr"
    here("fit", tmp_path / "nan.npy", pair[1], *out).refused(2, "view x", "row 17", "column 2")
    here("fit", pair[0], tmp_path / "short.npy", *out).refused(2, "600", "599")
    here("transform", model, pair[1], *out).refused(2, "Wrong number of columns")
    here("transform", model, tmp_path / "nan.npy", *out).refused(2, "row 17")
    assert names(tmp_path) == ["nan.npy", "short.npy"]


def test_cheap_checks_come_before_the_cluster(pair, model, tmp_path, monkeypatch):
    monkeypatch.setattr(steps.base, "open_cluster", None)
    missing = tmp_path / "missing"
    cli("fit", pair[0], missing, "--out", tmp_path / "m").refused(2, "View y", "does not exist")
    cli("fit", *pair, "--out", model).refused(2, "--overwrite")
    cli("score", missing, *pair).refused(2, "The model", "does not exist")
    cli("transform", model, pair[0], "--out", tmp_path / "e.xlsx").refused(2, ".zarr")


def test_a_damaged_model(model, tmp_path):
    copy = shutil.copytree(model, tmp_path / "copy")
    for path in copy.glob("*.json"):
        path.write_text("{")
    cli("info", copy).refused(4, "copy")


def test_a_bug_shows_its_traceback_only_on_request(pair, model, monkeypatch):
    monkeypatch.setattr(steps.Score, "run", lambda *_: 1 / 0)
    here("score", model, *pair).refused(1, "ZeroDivisionError", "--debug")
    assert "Traceback" in here("score", model, *pair, "--debug").err
