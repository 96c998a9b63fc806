"""Killed and overlapping runs, as real processes."""

import itertools
import shutil
import signal
import subprocess
import sys
from collections import Counter

from numpy.testing import assert_allclose

from tests.jobs.batch import support
from tests.jobs.batch.support import rows


def test_a_kill_at_any_step_publishes_exactly_once(site, model, processes, tmp_path):
    expected = model.transform(site.put("a.npy", rows(20)))
    states_left = set()
    for step in itertools.count(1):
        site.outbox = tmp_path / f"out-{step}"
        run = processes.Process(target=support.run_until_step, args=(site, step))
        run.start()
        run.join()
        if run.exitcode == 0:
            break
        assert run.exitcode == -signal.SIGKILL
        if (site.outbox / "ledger.json").exists():
            states_left.add((*(b["state"] for b in site.batches()), len(site.outputs())))

        taken = []
        for _ in range(2):  # A consumer takes whatever it sees, after the kill and after the rerun.
            for name in site.outputs():
                taken.append(site.read(name))
                shutil.rmtree(site.outbox / name)
            assert not site.run().busy
        assert (len(taken), site.outputs()) == (1, []), step
        assert_allclose(taken[0], expected, atol=1e-5)
        assert [batch["state"] for batch in site.batches()] == ["published"]
        left = {path.name for path in site.outbox.rglob("*") if path.is_file()}
        assert left <= {"ledger.json", "lock", "probe.npz"}
    assert states_left == {(0,), ("publishing", 0), ("publishing", 1), ("published", 1)}


def test_overlapping_runs_share_no_batch(site, processes):
    names = [f"{index}.npy" for index in range(4)]
    for name in names:
        site.put(name, rows(20))
    start, results = processes.Barrier(3), processes.Queue()
    runs = [
        processes.Process(target=support.run_together, args=(site, start, results))
        for _ in range(3)
    ]
    for run in runs:
        run.start()
    published = Counter(name for _ in runs for name in results.get(timeout=300))
    for run in runs:
        run.join()
    assert published == {f"{name}.zarr": 1 for name in names}
    assert [batch["input"] for batch in site.batches()] == names


def test_a_live_run_keeps_others_out_and_a_dead_one_does_not(site, processes):
    site.put("a.npy", rows(20))
    working = processes.Event()
    run = processes.Process(target=support.run_and_hang, args=(site, working))
    run.start()
    try:
        assert working.wait(300)
        assert site.run().busy
    finally:
        run.kill()
        run.join()
    assert [outcome.status for outcome in site.run().outcomes] == ["published"]


def test_a_run_with_nothing_new_loads_nothing_heavy(site):
    site.put("a.npy", rows(20))
    site.run()
    arguments = ["embed", str(site.model), f"--inbox={site.inbox}", f"--outbox={site.outbox}"]
    script = (
        f"import sys; from ncca_scale.cli import main; assert main({arguments}) == 0;"
        "print(sorted({'distributed', 'sklearn', 'numba'} & set(sys.modules)))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.stdout.splitlines() == ["Nothing new.", "[]"], output.stderr
