"""What a release stored opens whole, and its job file gives the same result."""

import json
import shutil
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from scipy import sparse

from ncca_scale import load
from ncca_scale.errors import ModelError
from tests.cli.support import cli, here

ARCHIVES = sorted(Path(__file__).parent.glob("*/stored.tar.xz"))


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.parent.name)
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_a_model_of_each_estimator_opens_whole(stored, tmp_path):
    expected = np.load(stored / "expected.npz")
    for name, record in json.loads((stored / "models.json").read_text()).items():
        model = load(stored / "models" / name)
        assert type(model).__name__ == record["class"]
        settings = {key: repr(value) for key, value in model.get_params().items()}
        assert record["settings"].items() <= settings.items()
        assert not [key for key in record["attributes"] if not hasattr(model, key)], name
        x, y = expected["X"], expected["Y"]
        more = {"confounds": x[:, 0] > 0} if name == "confounds" else {}
        assert model.drift(x, **more) == pytest.approx(record["drift"], rel=1e-3), name
        if not name.startswith("compact"):
            training = np.hstack([model.embedding_x_, model.embedding_y_])
            np.testing.assert_array_equal(training, expected[f"{name}-training"], name)
        model.save(tmp_path / name)
        for each in (model, load(tmp_path / name)):
            both = np.hstack([each.transform(x, **more), each.transform_y(y, **more)])
            assert_allclose(both, expected[name], atol=1e-4, err_msg=name)
        cli("info", stored / "models" / name).ok()


def test_a_model_without_a_sample_does_what_it_can_and_names_the_fix_for_the_rest(stored):
    expected = np.load(stored / "expected.npz")
    x, y = expected["X"], expected["Y"]
    for name in ("ncca", "cca"):
        model = load(stored / "models" / name)
        is_first_format = model.info_["format_version"] == 1
        for call in (model.loadings, partial(model.predict, x)) if is_first_format else ():
            with pytest.raises(ModelError, match=r"earlier version.*Fit it again"):
                call()
        f, g = np.hsplit(expected[name], 2)
        assert_allclose(model.transform_joint(x, y), (f + g) / 2, atol=1e-4)
        assert_allclose(model.loadings("x", x), np.corrcoef(x.T, f.T)[: x.shape[1], -2:], atol=1e-4)
        assert_allclose(
            model.match(x[:1], y[:1]).scores[0], model.pair_scores(x[:1], y[:1]), atol=1e-4
        )
        assert np.corrcoef(model.update(x, y).transform(x)[:, 0], f[:, 0])[0, 1] > 0.95


def test_every_full_model_can_be_updated_and_compacted(stored, tmp_path):
    expected = np.load(stored / "expected.npz")
    x, y = expected["X"], expected["Y"]
    for name in json.loads((stored / "models.json").read_text()):
        if name.startswith(("compact", "confounds", "three", "dcca")):
            continue
        model = load(stored / "models" / name).update(x[:10], y[:10], out=tmp_path / name)
        for each in (model, model.compact(hidden=32)) if "space" in name else [model]:
            assert np.corrcoef(each.transform(x)[:, 0], expected[name][:, 0])[0, 1] > 0.9, name


def test_an_older_model_says_that_it_has_no_summary(stored):
    with pytest.raises(ModelError, match=r"no summary.*older format"):
        load(stored / "models" / "operator").summary()


def test_a_kept_operator_opens(stored):
    operator = sparse.vstack(list(load(stored / "models" / "operator").operator_blocks()))
    assert operator.shape == (120, 120)
    assert_allclose(operator.sum(axis=0), 1, atol=0.05)


def test_an_outbox_goes_on_where_it_stopped(stored, tmp_path):
    inbox, outbox = (shutil.copytree(stored / n, tmp_path / n) for n in ("inbox", "outbox"))
    expected = np.load(stored / "expected.npz")
    zarr.open_array(inbox / "b.zarr").append(expected["X"][20:])
    flags = "--inbox", inbox, "--outbox", outbox, "--settle=0", "--max-drift=5", "--json"
    outcome = here("embed", stored / "models" / "ncca", *flags, "--ignore-known").ok()
    found = {(b["input"], b["status"]): b["rows"] for b in json.loads(outcome.out)["batches"]}
    assert found.keys() == {("bad.npy", "bad"), ("far.npy", "drifted"), ("b.zarr", "published")}
    assert found["b.zarr", "published"] == [20, 30]
    parts = [zarr.open_array(path)[:] for path in sorted(outbox.glob("b.zarr.*"))]
    assert_allclose(np.concatenate(parts), expected["ncca"][:, :2], atol=1e-4)


def test_an_embedding_is_still_known_as_ours(stored, tmp_path):
    out = shutil.copytree(stored / "outbox" / "a.npy.zarr", tmp_path / "a.zarr")
    model, rows = stored / "models" / "ncca", stored / "inbox" / "b.zarr"
    here("transform", model, rows, "--out", out, "--overwrite").ok()
    assert zarr.open_array(out).shape == (20, 2)


def test_the_job_file_gives_the_same_embeddings(stored):
    cli("run", stored / "job.toml").ok()
    expected = np.load(stored / "job.npz")
    assert_allclose(np.load(stored / "job" / "y.npy"), expected["y"], atol=5e-3)
    assert_allclose(np.load(stored / "job" / "outbox" / "day.npz.npy"), expected["x"], atol=5e-3)
    assert (stored / "job" / "report.html").exists()
