"""What monitoring sees: the metrics file, and runs that are locked out."""

import errno
import fcntl
import os
import time

import dask
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ncca_scale.storage.workspace import open_workspace
from tests.cli.support import here
from tests.jobs.batch import support
from tests.jobs.batch.support import rows, statuses


def embed(site, *flags):
    places = "--inbox", site.inbox, "--outbox", site.outbox
    return here("embed", site.model, *places, "--settle", 0, *flags)


def scraped(path):
    families = text_string_to_metric_families(path.read_text())
    return {
        sample.labels.get("status") or sample.name.removeprefix("ncca_embed_"): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_follow_each_run_and_keep_the_last_success(site, tmp_path):
    file, before = tmp_path / "metrics" / "embed.prom", time.time()
    flags = "--metrics", file, "--max-drift", 3
    site.put("a.npy", rows(40))
    site.put("b.npy", rows(25))
    embed(site, *flags).ok()
    first = scraped(file)
    assert first.items() >= {"rows": 65, "published": 2, "bad": 0, "exit_code": 0}.items()
    assert first["drift"] == max(batch["drift"] for batch in site.batches())
    assert before < (success := first["last_success_timestamp_seconds"]) < time.time()

    site.put("far.npy", rows(10) + 50)
    embed(site, *flags).refused(7)
    second = scraped(file)
    assert second.items() >= {"rows": 0, "published": 0, "drifted": 1, "exit_code": 7}.items()
    assert second["drift"] > 3

    site.model = tmp_path / "absent"
    embed(site, *flags).refused(2, "no model")
    third = scraped(file)
    assert (third["exit_code"], third["last_success_timestamp_seconds"]) == (2, success)
    assert third["last_run_timestamp_seconds"] > success


def test_metrics_replace_no_other_file_and_stay_out_of_the_inbox(site, tmp_path):
    (tmp_path / "node.prom").write_text("up 1\n")
    site.put("a.npy", rows(10))
    embed(site, "--metrics", tmp_path / "node.prom").refused(2, "never replaced")
    embed(site, "--metrics", tmp_path).refused(2, "never replaced")
    embed(site, "--metrics", site.inbox / "m.prom").refused(2, "outside the inbox")
    assert (tmp_path / "node.prom").read_text() == "up 1\n"
    assert not site.outbox.exists()


def without_flock(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


def hang_without_flock(site, working):
    fcntl.flock = without_flock
    with dask.config.set({"ncca-scale.lease-seconds": 0.5}):
        support.run_and_hang(site, working)


@pytest.mark.parametrize("flock", [True, False])
def test_a_run_that_hangs_is_reported_and_one_that_was_killed_is_replaced(
    site, processes, monkeypatch, tmp_path, flock
):
    site.put("a.npy", rows(10))
    working, file = processes.Event(), tmp_path / "m.prom"
    target = support.run_and_hang if flock else hang_without_flock
    holder = processes.Process(target=target, args=(site, working))
    holder.start()
    try:
        assert working.wait(120)
        if not flock:
            monkeypatch.setattr(fcntl, "flock", without_flock)
        with dask.config.set({"ncca-scale.lease-seconds": 4}):
            assert "Another run" in embed(site, "--metrics", file).ok().out
            assert scraped(file).items() >= {"busy": 1, "last_success_timestamp_seconds": 0}.items()
            embed(site, "--max-busy", 0.001).refused(8, f"process {holder.pid} on")
    finally:
        holder.kill()
        holder.join()
    with dask.config.set({"ncca-scale.lease-seconds": 0.5}):
        assert statuses(site.run()) == {"a.npy[0:10]": "published"}


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_workspace_without_flock_resumes_and_is_left_to_its_job(tmp_path, monkeypatch, number):
    def refusing(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refusing)
    with (
        open_workspace(tmp_path, None) as (running, _),
        open_workspace(tmp_path, "key") as (first, _),
    ):
        assert os.path.exists(running)
        with open_workspace(tmp_path, "key") as (second, _):  # As if the first had been killed.
            assert second == first
