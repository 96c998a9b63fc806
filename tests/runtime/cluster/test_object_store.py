"""Everything on S3, served by moto on loopback."""

import json
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import s3fs
import zarr

from ncca_scale import storage
from ncca_scale.storage.publish import publishing
from ncca_scale.storage.s3 import PatientS3
from tests.cli.support import FLAGS, assert_same_model, cli, here, make_pair, ncca, write_pair
from tests.conftest import KEY, SECRET


@pytest.fixture(scope="module")
def s3(s3_environment):
    fs = s3fs.S3FileSystem(
        endpoint_url=s3_environment["AWS_ENDPOINT_URL"], use_listings_cache=False
    )
    fs.mkdir("bucket")
    return fs


def test_inputs_workspace_model_and_outputs(s3):
    expected = ncca(balance=False).fit(*make_pair())  # Balancing would double the requests.
    top = "s3://bucket/job"
    x, y = write_pair(top)
    model, embedding = f"{top}/model", f"{top}/x-embedded.zarr"
    runs = [
        cli("fit", x, y, *FLAGS, "--no-balance", "--out", model, "--workers", 1, "--debug").ok(),
        here("transform", model, x, "--out", embedding).ok(),
        cli("report", model, "--out", f"{top}/report.html").ok(),
    ]
    assert_same_model(model, expected)
    np.testing.assert_allclose(zarr.open_array(embedding)[:], expected.embedding_x_, atol=5e-3)
    assert storage.children(top) == ["model", "report.html", "x-embedded.zarr", "x.zarr", "y.zarr"]
    seen = b"".join([*s3.cat(s3.find(top)).values(), *((r.out + r.err).encode() for r in runs)])
    assert KEY.encode() not in seen
    assert SECRET.encode() not in seen

    linear = "fit", x, y, "--method", "cca", "--components", 2, "--out", model
    here(*linear).refused(2, "--overwrite")
    here(*linear, "--overwrite").ok()
    command = [sys.executable, "-m", "ncca_scale", "info", model, "--json"]
    fresh = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (json.loads(fresh.stdout)["method"], fresh.stderr) == ("cca", "")


def test_a_replacement_that_fails_leaves_the_old_output(s3):
    def publish(name, fail=False):
        with publishing("s3://bucket/swap/out", True, lambda url: True) as folder:
            storage.write_json(f"{folder}/part/{name}", name)
            storage.write_json(f"{folder}/top.json", name)
            if fail:
                raise KeyboardInterrupt

    def stored():
        return {path[len("bucket/swap/") :]: s3.cat(path) for path in s3.find("bucket/swap")}

    publish("a")
    with pytest.raises(KeyboardInterrupt):
        publish("b", fail=True)
    assert stored() == {"out/part/a": b'"a"', "out/top.json": b'"a"'}
    publish("c")
    assert stored() == {"out/part/c": b'"c"', "out/top.json": b'"c"'}


@pytest.mark.parametrize("size", [10, 9 * 2**20], ids=["one request", "in parts"])
def test_a_file_appears_whole_or_not_at_all(s3, size):
    url = f"s3://bucket/whole/{size}"
    with suppress(KeyboardInterrupt), storage.create(url) as file:
        file.write(bytes(size))
        raise KeyboardInterrupt
    del file
    assert not storage.exists(url)
    assert not s3.list_multipart_uploads("bucket")
    with storage.create(url) as file:
        file.write(bytes(size))
    assert storage.read_bytes(url) == bytes(size)


def test_credentials_in_a_url_are_refused_and_not_repeated(s3):
    outcome = cli("info", f"s3://{KEY}:{SECRET}@bucket/model", "--debug")
    assert outcome.code == 2
    assert "s3://***@bucket/model has credentials" in outcome.err
    assert KEY not in outcome.err
    assert "9b7e" not in outcome.err


def test_absent_credentials_are_a_clear_error(s3, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    PatientS3.clear_instance_cache()
    try:
        cli("info", "s3://bucket/model").refused(4, "Cannot reach", "credentials")
    finally:
        PatientS3.clear_instance_cache()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at sftp://me:p@ss/word@host/x.zarr now", "at sftp://***@host/x.zarr now"),
        ("https://host/x.npy?signature=abc failed", "https://host/x.npy?*** failed"),
        ("s3://bucket/me@work/x.zarr", "s3://bucket/me@work/x.zarr"),
    ],
)
def test_redact(text, shown):
    assert storage.redact(text) == shown
