"""An inbox and an outbox on S3, which has no rename and no lock."""

import io
import signal

import dask
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.jobs.batch.ledger import Ledger
from ncca_scale.storage.locks import Lease
from tests.jobs.batch import support
from tests.jobs.batch.support import Site, growing, no_cluster, rows, statuses


def test_a_run_killed_while_it_publishes_is_finished_by_the_next(
    bucket, s3_environment, model, model_path, processes
):
    site = Site(model_path, f"{bucket}/in", f"{bucket}/out")
    values, content = rows(20), io.BytesIO()
    np.save(content, values)
    with storage.create(f"{site.inbox}/a.npy") as file:
        file.write(content.getvalue())
    run = processes.Process(target=support.run_until_copy, args=(site, s3_environment, 2))
    run.start()
    run.join()
    assert run.exitcode == -signal.SIGKILL
    assert storage.children(f"{site.outbox}/a.npy.zarr") == ["c.0.0"]  # No reader can open that.

    growing(f"{site.inbox}/b.zarr", values)
    with dask.config.set({"ncca-scale.lease-seconds": 1}):
        assert statuses(site.run()) == {"a.npy[0:20]": "published", "b.zarr[0:20]": "published"}
    assert site.run(cluster=no_cluster).outcomes == []
    for entry in Ledger(site.outbox).entries:
        published = zarr.open_array(f"{site.outbox}/{entry.output}", mode="r")
        assert_allclose(published[:], model.transform(values), atol=1e-5)
    assert storage.children(f"{site.outbox}/.ncca-scale") == ["probe.npz"]


def test_a_lease_is_kept_by_the_living_and_lost_by_the_silent(bucket):
    holder = Lease(f"{bucket}/lease", 1)
    assert holder.acquire()
    assert not Lease(f"{bucket}/lease", 5).acquire()
    holder._stop.set()
    holder._renewer.join()
    successor = Lease(f"{bucket}/lease", 0.3)
    assert successor.acquire()
    with pytest.raises(StorageError, match="took the outbox over"):
        holder.confirm()
    holder.release()
    successor.confirm()
    successor.release()


def test_a_stale_ledger_cannot_replace_a_newer_one(bucket):
    for _ in ("created", "replaced"):
        stale, current = Ledger(bucket), Ledger(bucket)
        stale.view, current.view = "y", "x"
        current.save()
        with pytest.raises(StorageError):
            stale.save()
        assert Ledger(bucket).view == "x"
