"""Every use of every kind of model gives the same result in this process and on workers."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from ncca_scale import CCA, NCCA, MultiNCCA, load
from ncca_scale.errors import PlanError
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.batch.run import embed_inbox
from ncca_scale.runtime import memory
from tests.cli.support import cli
from tests.dense import curved_pairs

pytestmark = [
    pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning"),
    pytest.mark.xdist_group("workers"),
]
X, Y = curved_pairs(150)
KINDS = {
    "linear": lambda: CCA(2).fit(X, X @ np.arange(12.0).reshape(4, 3) ** 2 + Y),
    "kernel": lambda: NCCA(2, space="kernel", space_rank=30, blend=1, check=False).fit(X, Y),
    "network": lambda: NCCA(2, space="cca", space_hidden=8, blend=1, check=False).fit(X, Y),
    "neighbours": lambda: NCCA(2, blend=0.5, check=False).fit(X, Y),
    "compact": lambda: NCCA(2, check=False).fit(X, Y).compact(hidden=8),
    "three views": lambda: MultiNCCA(2, check=False).fit([X, Y, X**3]),
}


def results(kind, path, views, out):
    def model():
        return load(path).set_params(work_dir=out / "work")

    given = [views] if kind == "three views" else views[:2]
    model().transform_to(views[0], out / "t.npy")
    inbox = InboxOptions(views[0].parent, out / "box", output_format="npy", pattern="0.*", settle=0)
    embed_inbox(path, inbox).check()
    found = {
        "transform": np.load(out / "t.npy"),
        "embed": np.load(out / "box" / "0.npy.npy"),
        "match": np.hstack(model().match(*views[:2], k=2)),
        "joint": model().transform_joint(*given),
        "loadings": model().loadings(0, views[0]),
        "importance": model().importance(*given, view=0),
    }
    if kind != "compact":
        model().predict(views[0], True, out=out / "p.npy")
        found["predict"] = np.load(out / "p.npy")
        found["compact"] = model().compact(hidden=8).transform(X, view=0)
        found["update"] = model().update(*given).transform(X, view=0)
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_workers_change_nothing(kind, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("ncca_scale.embedding.driver._SENT_WITH_TASKS", 0)  # As a large model.
    KINDS[kind]().save(path := tmp_path / "model")
    (tmp_path / "in").mkdir()
    x, y = curved_pairs(30, seed=1)
    y = x @ np.arange(12.0).reshape(4, 3) ** 2 + y if kind == "linear" else y
    views = [tmp_path / "in" / f"{at}.npy" for at in range(3)]
    for view, rows in zip(views, (x, y, x**3), strict=True):
        np.save(view, rows)
    here = results(kind, path, views, tmp_path / "here")
    with Client(cluster):
        there = results(kind, path, views, tmp_path / "there")
    for use, expected in here.items():
        np.testing.assert_allclose(there[use], expected, atol=1e-5, err_msg=use)


def test_a_refusal_names_a_limit_that_does(tmp_path):
    NCCA(2, check=False).fit(X, Y, out=tmp_path / "model")
    np.save(x := tmp_path / "x.npy", X)
    np.save(y := tmp_path / "y.npy", Y)
    command = "match", tmp_path / "model", x, y, "--out", tmp_path / "m.csv", "--workers=1"
    refused = cli(*command, "--memory-limit=200MiB").refused(3, "match stage")
    cli(*command, "--memory-limit", re.search(r"(\d+MiB) would do", refused.err)[1]).ok()
    assert len(pd.read_csv(tmp_path / "m.csv")) == 5 * len(X)


def test_the_driver_has_a_plan_too(monkeypatch):
    model = NCCA(2, check=False).fit(X, Y)
    monkeypatch.setattr(memory, "process_limit", lambda: 2**26)
    for use in (model.predict, lambda x: model.update(x, Y), lambda x: CCA().fit(x, Y)):
        with pytest.raises(PlanError, match=r"its driver may use.*MiB would do"):
            use(X)


def test_lags_weights_and_stored_candidates(cluster, tmp_path):
    ids, groups = [f"row {at}" for at in range(150)], np.arange(150) // 50

    def results(out):
        model = CCA(2, ridge=1, lags=(2, 0), column_weights=([1, 2, 3, 4], None), check=False)
        model._block_rows = 40
        model.fit(X, Y, groups=groups).transform_to(X, out / "f.nc", groups=groups)
        found = [model.embedding_x_, xr.load_dataarray(out / "f.nc")]
        for name in ("g.zarr", "g.npy"):
            model.transform_to(pd.DataFrame(Y, ids), out / name, view="y")
            best = model.match(X[:50], out / name, 1, embedded=True).ids
            found.append([ids.index(each) for each in best[:, 0]])
        return found

    expected = results(tmp_path / "here")
    with Client(cluster):
        for found, own in zip(results(tmp_path / "there"), expected, strict=True):
            np.testing.assert_allclose(found, own, atol=1e-5)
