"""What real stores do: they throttle, refuse, mark folders, and tag equal bytes differently."""

import errno
import io
import json
import os
from urllib.parse import parse_qs

import numpy as np
import pandas as pd
import pytest
import xxhash
import zarr
from moto.s3.models import s3_backends
from moto.server import DomainDispatcherApplication
from numpy.testing import assert_allclose

from ncca_scale import load, storage
from ncca_scale.errors import MissingInputError, StorageError
from ncca_scale.jobs.batch.ledger import Ledger
from ncca_scale.storage.s3 import PatientS3
from tests.jobs.batch.support import Site, growing, no_cluster, rows, statuses

VALUES = rows(20)


@pytest.fixture
def site_on_s3(bucket, model_path):
    return Site(model_path, f"{bucket}/team/in", f"{bucket}/team/out")


@pytest.fixture
def refuse(monkeypatch):
    """Have the server answer with an error whenever ``when(method, key, query)`` is true."""
    serve = DomainDispatcherApplication.__call__
    monkeypatch.setattr(PatientS3, "retries", 1)  # The library's own, which only take time.

    def install(status, code, when):
        def answer(app, request, respond):
            key = request["PATH_INFO"].lstrip("/").partition("/")[2]
            method, query = request["REQUEST_METHOD"], parse_qs(request["QUERY_STRING"], True)
            if not when(method, key, query):
                return serve(app, request, respond)
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(f"{status} {code}", [("Content-Type", "application/xml")])
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
            return [b"" if method == "HEAD" else body.encode()]

        monkeypatch.setattr(DomainDispatcherApplication, "__call__", answer)

    return install


def put(url, values=VALUES):
    content = io.BytesIO()
    if url.endswith(".zarr"):
        return growing(url, values, chunks=values.shape)
    if url.endswith(".parquet"):
        pd.DataFrame(values, columns=list("abc")).to_parquet(content)
    else:
        (np.savez if url.endswith(".npz") else np.save)(content, values)
    with storage.create(url) as file:
        file.write(content.getvalue())
    return content.getvalue()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.parquet", "a.zarr"])
def test_no_read_that_is_throttled_makes_a_batch_bad(site_on_s3, refuse, monkeypatch, name):
    """Each run gets further than the one before, until one gets through."""
    monkeypatch.setenv("NCCA_SCALE_STORE_TIMEOUT", "0")
    put(f"{site_on_s3.inbox}/{name}")
    for allowed in (0, 1, 2, 4, 7, 12, 20, 33, 54, 999):
        reads = iter(range(allowed))
        refuse(503, "SlowDown", lambda _, key, q, r=reads: f"in/{name}" in key and next(r, -1) < 0)
        (outcome,) = (summary := site_on_s3.run()).outcomes
        if outcome.status == "published":
            break
        assert (outcome.status, Ledger(site_on_s3.outbox).entries) == ("deferred", [])
        assert "503" in outcome.reason
        assert "corrupt" not in outcome.reason
        with pytest.raises(StorageError, match="deferred"):
            summary.check(ignore_known=True)
    assert allowed > 0
    assert outcome.status == "published"


def test_a_fault_that_passes_is_waited_for(site_on_s3, refuse, model, caplog):
    put(f"{site_on_s3.inbox}/a.npy")
    faults = {"GET": [1, 1], "PUT": [1]}
    refuse(503, "ServiceUnavailable", lambda how, key, _: "a.npy" in key and _pop(faults.get(how)))
    assert statuses(site_on_s3.run()) == {"a.npy[0:20]": "published"}
    assert faults == {"GET": [], "PUT": []}
    assert "Trying again" in caplog.text
    published = zarr.open_array(f"{site_on_s3.outbox}/a.npy.zarr", mode="r")
    assert_allclose(published[:], model.transform(VALUES), atol=1e-5)


def _pop(faults):
    return bool(faults) and faults.pop()


@pytest.mark.parametrize(("failures", "status"), [(1, "published"), (99, "deferred")])
def test_a_network_disk_that_stumbles(site, monkeypatch, failures, status):
    monkeypatch.setenv("NCCA_SCALE_STORE_TIMEOUT", "0.3")
    site.put("a.npy", VALUES)
    site.put("b.npy", VALUES)
    faults, real = [1] * failures, open

    def stumbling(path, *arguments, **keywords):
        if str(path).endswith("in/a.npy") and _pop(faults):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return real(path, *arguments, **keywords)

    monkeypatch.setattr("builtins.open", stumbling)
    assert [outcome.status for outcome in site.run().outcomes] == [status, "published"]


def test_a_throttled_model_is_not_called_damaged(bucket, model, refuse, monkeypatch):
    model.save(f"{bucket}/model")
    monkeypatch.setenv("NCCA_SCALE_STORE_TIMEOUT", "0")
    refuse(503, "SlowDown", lambda method, key, _: "/c." in key)
    with pytest.raises(StorageError, match="answers 503"):
        load(f"{bucket}/model")


def test_a_full_store_says_so(bucket, refuse):
    refuse(403, "QuotaExceeded", lambda method, *_: method == "PUT")
    with pytest.raises(StorageError, match="is full"):
        storage.write_json(f"{bucket}/a.json", 1)


@pytest.mark.parametrize("old_ledger", [False, True])
def test_the_same_bytes_in_parts_are_no_change(site_on_s3, old_ledger):
    url = f"{site_on_s3.inbox}/a.npy"
    content, (fs, path) = put(url), storage.filesystem(url)
    site_on_s3.run()
    tag = fs.info(path)["ETag"]
    if old_ledger:
        ledger = Ledger(site_on_s3.outbox)
        listed = json.dumps(["", len(content), tag]).encode()
        ledger.entries[0].digest = xxhash.xxh3_128_hexdigest(listed)
        ledger.save()
        assert site_on_s3.run(cluster=no_cluster).outcomes == []

    place = dict(zip(("Bucket", "Key"), path.split("/", 1), strict=True))
    place["UploadId"] = fs.call_s3("create_multipart_upload", **place)["UploadId"]
    part = fs.call_s3("upload_part", **place, PartNumber=1, Body=content)
    parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
    fs.call_s3("complete_multipart_upload", **place, MultipartUpload=parts)
    assert fs.info(path)["ETag"] != tag
    assert site_on_s3.run(cluster=no_cluster).outcomes == []
    put(url, VALUES + 1)
    assert statuses(site_on_s3.run()) == {"a.npy[0:20]": "changed"}


def test_a_role_that_sees_only_its_own_folders(site_on_s3, refuse):
    own = "team/in/", "team/out/"
    put(f"{site_on_s3.inbox}/a.zarr")
    put(secret := f"{site_on_s3.inbox}/secret.npy")
    objects = s3_backends["123456789012"]["aws"].buckets[secret.split("/")[2]].keys

    def denied(method, key, query):
        if "list-type" in query:
            return not query.get("prefix", [""])[0].startswith(own)
        if method in ("GET", "HEAD") and (key not in objects or secret.endswith(key)):
            return True  # Without the right to list the bucket, nothing is said to be absent.
        return "delete" not in query and not key.startswith(own)

    refuse(403, "AccessDenied", denied)
    assert statuses(site_on_s3.run()) == {"secret.npy": "deferred", "a.zarr[0:20]": "published"}
    storage.remove(site_on_s3.inbox)
    assert site_on_s3.run().outcomes == []
    site_on_s3.inbox += "-of-others"
    with pytest.raises(StorageError, match="credentials"):
        site_on_s3.run()


def test_an_inbox_in_no_bucket_does_not_exist(site_on_s3):
    site_on_s3.inbox = "s3://no-such-bucket/in"
    with pytest.raises(MissingInputError):
        site_on_s3.run()


def test_folder_markers_are_in_nobodys_way(site_on_s3, bucket, model):
    fs, name = storage.filesystem(bucket)
    for key in ("team/in/", "team/in/b_$folder$", "team/out/a.npy.zarr/", "model/", "e.zarr/"):
        fs.call_s3("put_object", Bucket=name, Key=key, Body=b"")
    put(f"{site_on_s3.inbox}/a.npy")
    assert statuses(site_on_s3.run()) == {"a.npy[0:20]": "published"}
    model.save(f"{bucket}/model")
    load(f"{bucket}/model").transform_to(VALUES, f"{bucket}/e.zarr")
    assert_allclose(zarr.open_array(f"{bucket}/e.zarr")[:], model.transform(VALUES), atol=1e-5)
