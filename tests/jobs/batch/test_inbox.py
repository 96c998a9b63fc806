"""Which batches a run takes, and what it publishes for them."""

import json
import os
import shutil
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

from ncca_scale import NCCA, NCCAWarning, ReadOptions
from ncca_scale.cli import main
from ncca_scale.errors import InputError
from ncca_scale.jobs.batch import embedder, survey
from ncca_scale.jobs.batch.summary import BatchError, DriftError
from tests.jobs.batch.support import growing, no_cluster, pairs, rows, statuses


def test_each_run_embeds_only_what_is_new(site, model):
    first = site.put("a.npy", rows(40))
    assert statuses(site.run()) == {"a.npy[0:40]": "published"}
    second = site.put("june/b.npy", rows(25, seed=2))
    assert statuses(site.run()) == {"june/b.npy[0:25]": "published"}
    assert site.run(cluster=no_cluster).outcomes == []

    assert site.outputs() == ["a.npy.zarr", "june/b.npy.zarr"]
    assert_allclose(site.read("a.npy.zarr"), model.transform(first), atol=1e-5)
    assert_allclose(site.read("june/b.npy.zarr"), model.transform(second), atol=1e-5)
    assert [(b["input"], b["rows"], b["model"], b["state"]) for b in site.batches()] == [
        ("a.npy", [0, 40], model.info_["id"], "published"),
        ("june/b.npy", [0, 25], model.info_["id"], "published"),
    ]


@pytest.mark.parametrize(
    "layout", [{}, {"zarr_format": 2}, {"chunks": (8, 3), "shards": (16, 3)}], ids=str
)
def test_appended_rows_are_embedded_once_each(site, model, layout):
    values = rows(70)
    site.inbox = site.inbox / "events.zarr"
    array = growing(site.inbox, values[:21], **layout)
    site.run()
    for start, stop in [(21, 24), (24, 48), (48, 70)]:  # Within a chunk, up to an edge, from one.
        array.append(values[start:stop])
        assert statuses(site.run()) == {f"events.zarr[{start}:{stop}]": "published"}
    assert site.run(cluster=no_cluster).outcomes == []
    joined = np.concatenate([site.read(name) for name in site.outputs()])
    assert_allclose(joined, model.transform(values), atol=1e-5)


def test_a_member_of_each_store_as_view_y_on_workers(site, model, client):
    x, y = pairs(30, seed=3)
    zarr.save_group(site.inbox / "day.zarr", x=x, y=y)
    (outcome,) = site.run(view="y", member="y").outcomes
    assert_allclose(site.read(outcome.output), model.transform_y(y), atol=1e-5)
    with pytest.raises(InputError, match="view y, not of view x"):
        site.run(member="x")


def test_a_table_keeps_its_ids(site, model):
    values = rows(6)
    pd.DataFrame(values, list("uvwxyz"), list("abc")).to_csv(
        site.inbox / "t.csv", index_label="key"
    )
    site.run(output_format="parquet", read_options=ReadOptions(id_column="key"))
    table = pd.read_parquet(site.outbox / "t.csv.parquet").set_index("id")
    assert list(table.index) == list("uvwxyz")
    assert_allclose(table, model.transform(values), atol=1e-5)


def test_temporary_hidden_and_unmatched_names_are_not_batches(site):
    for name in (".a.npy", "_b.npy", "c.npy.tmp", "notes.txt"):
        (site.inbox / name).write_bytes(b"not an array")
    assert site.run(pattern="*.npy*", cluster=no_cluster).outcomes == []


@pytest.mark.parametrize("name", ["a.npy", "a.parquet", "a.npz"])
def test_a_file_that_is_cut_short_waits_and_is_reported_once_stalled(site, name, monkeypatch):
    path, values = site.inbox / name, rows(40)
    writers = {".npy": np.save, ".npz": np.savez}
    table = pd.DataFrame(values, columns=list("abc"))
    writers.get(path.suffix, lambda *_: table.to_parquet(path))(path, values)
    whole = path.read_bytes()
    for size in (0, len(whole) // 2):
        path.write_bytes(whole[:size])
        assert statuses(site.run(cluster=no_cluster)) == {name: "waiting"}
    monkeypatch.setattr(survey, "_STALLED_SECONDS", -1)
    assert statuses(site.run(cluster=no_cluster)) == {name: "bad"}
    path.write_bytes(whole)
    assert statuses(site.run()) == {f"{name}[0:40]": "published"}


def test_a_file_that_is_open_for_writing_or_has_not_settled_waits(site):
    with open(site.inbox / "a.npy", "wb") as file:
        np.save(file, rows(10))
        file.flush()
        assert "open for writing" in site.run().outcomes[0].reason
    assert "--settle" in site.run(settle=3600).outcomes[0].reason
    assert site.outputs() == []


@pytest.mark.parametrize("new_size", [24, 60], ids=["in the last chunk", "in new chunks"])
def test_rows_that_are_announced_but_not_written_wait(site, new_size):
    values = rows(new_size)
    array = growing(site.inbox / "a.zarr", values[:20])
    site.run()
    array.resize((new_size, 3))
    assert statuses(site.run(cluster=no_cluster)) == {f"a.zarr[20:{new_size}]": "waiting"}
    array[20:] = values[20:]
    assert statuses(site.run()) == {f"a.zarr[20:{new_size}]": "published"}


def test_a_group_waits_for_its_chunks_and_is_then_one_batch(site):
    group = zarr.create_group(site.inbox / "a.zarr")
    assert statuses(site.run(cluster=no_cluster)) == {"a.zarr": "waiting"}
    array = group.create_array("only", shape=(20, 3), chunks=(10, 3), dtype="f8")
    array[:10] = rows(10)
    assert statuses(site.run(cluster=no_cluster)) == {"a.zarr": "waiting"}
    array[10:] = rows(10)
    assert statuses(site.run()) == {"a.zarr[0:20]": "published"}


def test_fill_values_can_be_declared_data(site):
    growing(site.inbox / "a.zarr", np.r_[rows(16), np.zeros((16, 3))])
    assert "--allow-fill" in site.run().outcomes[0].reason
    assert statuses(site.run(allow_fill=True)) == {"a.zarr[0:32]": "published"}
    assert "lacks 2 of its 4 chunks" in site.batches()[0]["warnings"][0]


def test_a_batch_that_changes_while_it_is_embedded_is_not_published(site, monkeypatch):
    open_job = embedder.open_job

    @contextmanager
    def with_a_late_write(work_dir):
        with open_job(work_dir) as job:
            yield job
        site.put("a.npy", rows(12))

    site.put("a.npy", rows(10))
    with monkeypatch.context() as patch:
        patch.setattr(embedder, "open_job", with_a_late_write)
        assert statuses(site.run()) == {"a.npy": "waiting"}
    assert site.outputs() == []
    assert statuses(site.run()) == {"a.npy[0:12]": "published"}


def test_an_array_that_keeps_growing_is_not_starved(site):
    array = growing(site.inbox / "a.zarr", rows(20))

    @contextmanager
    def appending():
        array.append(rows(5, seed=2))
        yield

    assert statuses(site.run(cluster=appending)) == {"a.zarr[0:20]": "published"}


def test_bad_batches_are_skipped_until_they_are_mended(site):
    broken = rows(10)
    broken[7, 1] = np.nan
    site.put("a-nan.npy", broken)
    site.put("b-wide.npy", np.ones((5, 9)))
    (site.inbox / "c-junk.npy").write_bytes(b"\x00junk" * 50)
    site.put("d-good.npy", rows(10))
    summary = site.run()
    assert [outcome.status for outcome in summary.outcomes] == ["bad"] * 3 + ["published"]
    assert "row 7, column 1" in summary.outcomes[0].reason
    with pytest.raises(BatchError):
        summary.check(ignore_known=True)
    assert site.outputs() == ["d-good.npy.zarr"]

    again = site.run(cluster=no_cluster)
    again.check(ignore_known=True)
    with pytest.raises(BatchError):
        again.check()
    site.put("a-nan.npy", rows(10))
    assert statuses(site.run())["a-nan.npy[0:10]"] == "published"


def test_bad_rows_do_not_hold_up_later_rows(site):
    values = rows(30)
    array = growing(site.inbox / "a.zarr", np.r_[values[:9], np.full((1, 3), np.inf)])
    site.run()
    array.append(values[10:])
    assert statuses(site.run()) == {"a.zarr[0:10]": "bad", "a.zarr[10:30]": "published"}
    array[9] = values[9]
    assert statuses(site.run()) == {"a.zarr[0:10]": "published"}


def test_a_changed_file_is_noticed_but_a_touched_one_is_not(site, model):
    path = site.inbox / "a.npy"
    old = site.put("a.npy", rows(10))
    site.run()
    site.put("a.npy", old)
    assert site.run(cluster=no_cluster).outcomes == []
    before = path.stat()
    time.sleep(0.02)  # File times advance in ticks.
    new = site.put("a.npy", rows(10, seed=2))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    for known in (False, True):
        (outcome,) = site.run(cluster=no_cluster).outcomes
        assert (outcome.status, outcome.known) == ("changed", known)

    site.run(redo_changed=True)
    assert_allclose(site.read("a.npy.zarr"), model.transform(old), atol=1e-5)
    assert_allclose(site.read("a.npy.r2.zarr"), model.transform(new), atol=1e-5)
    assert [batch["state"] for batch in site.batches()] == ["superseded", "published"]
    assert site.run(cluster=no_cluster).outcomes == []


def test_edited_and_dropped_rows_of_an_array_are_noticed(site):
    array = growing(site.inbox / "a.zarr", rows(20))
    site.run()
    array.append(rows(10, seed=2))
    site.run()
    kept = array[18]
    array[18] = 5
    assert statuses(site.run()) == {"a.zarr[0:20]": "changed"}
    array[18] = kept
    array.resize((28, 3))
    assert statuses(site.run()) == {"a.zarr[20:30]": "changed"}


def test_another_model_is_refused_unless_aligned_or_accepted(site, model, tmp_path):
    site.put("a.npy", rows(10))
    site.run()
    site.put("b.npy", rows(10))
    site.model = unaligned = NCCA(2).fit(*pairs(200, seed=5))
    with pytest.raises(InputError, match="model has changed"):
        site.run()
    assert site.outputs() == ["a.npy.zarr"]
    site.model = aligned = NCCA(2).fit(*pairs(200, seed=6), align_to=model)
    site.run()
    site.put("c.npy", rows(10))
    site.model = unaligned
    site.run(accept_model=True)
    expected = [fitted.info_["id"] for fitted in (model, aligned, unaligned)]
    assert [batch["model"] for batch in site.batches()] == expected


def test_a_model_is_judged_by_its_coordinates_and_not_by_its_lineage(site, model):
    site.put("a.npy", rows(100))
    site.run()
    (site.inbox / "a.npy").unlink()
    shutil.rmtree(site.outbox / "a.npy.zarr")
    x, y = pairs(300, seed=0)
    site.model = NCCA(2, random_state=1).fit(x, y)
    site.run()
    with pytest.warns(NCCAWarning):
        site.model = NCCA(2).fit(x, y[::-1], align_to=site.model)
    with pytest.raises(InputError, match="a component agrees to"):
        site.run()


def test_a_drifted_batch_is_held_until_the_limit_allows_it(site):
    site.put("far.npy", rows(200) + np.array([6, 6, -6]))
    site.put("near.npy", rows(200))
    far, near = (summary := site.run(max_drift=2)).outcomes
    assert (far.status, near.status) == ("drifted", "published")
    assert near.drift == pytest.approx(1, abs=0.25)
    with pytest.raises(DriftError):
        summary.check()
    assert statuses(site.run(max_drift=2, cluster=no_cluster)) == {"far.npy[0:200]": "drifted"}
    assert statuses(site.run(max_drift=far.drift * 1.01)) == {"far.npy[0:200]": "published"}


def test_an_output_that_the_ledger_does_not_know_is_kept(site):
    site.put("a.npy", rows(10))
    (site.outbox / "a.npy.zarr").mkdir(parents=True)
    (site.outbox / "a.npy.zarr/thesis").write_text("mine")
    assert "never replaced" in site.run().outcomes[0].reason
    assert (site.outbox / "a.npy.zarr/thesis").read_text() == "mine"
    shutil.rmtree(site.outbox / "a.npy.zarr")
    assert statuses(site.run()) == {"a.npy[0:10]": "published"}


def test_exit_codes_of_the_command(site, capsys):
    def embed(*flags, inbox=site.inbox, outbox=site.outbox):
        places = [str(site.model), f"--inbox={inbox}", f"--outbox={outbox}"]
        return main(["embed", *places, "--workers=0", "--settle=0.05", *flags])

    assert embed(inbox=site.inbox / "missing") == 2
    assert embed(outbox=site.inbox / "out") == 2
    assert embed("--max-drift=-1") == 2
    assert not site.outbox.exists()
    site.put("a.npy", rows(10))
    assert embed("--json") == 0
    assert json.loads(capsys.readouterr().out)["batches"][0]["output"] == "a.npy.zarr"
    site.put("b.npy", rows(10) + 50)
    assert embed("--max-drift=3") == 7
    site.put("c.npy", np.ones((4, 7)))
    assert embed("--max-drift=3") == 6
    assert embed("--max-drift=3", "--ignore-known") == 0
