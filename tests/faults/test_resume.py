import re
import signal
from collections import Counter

import pytest

from ncca_scale import load
from tests.cli.support import (
    FLAGS,
    assert_same_model,
    contents,
    here,
    make_pair,
    names,
    ncca,
    write_pair,
)
from tests.faults.sabotage import STAGES


@pytest.fixture
def fit(tmp_path):
    return "fit", *write_pair(tmp_path), *FLAGS, "--out", tmp_path / "model"


def written(outcome):
    return re.findall(r"wrote (\w+) (\S+)", outcome.err)


def saved_steps(*outcomes):
    files = [file for outcome in outcomes for file in written(outcome)]
    return Counter(stage for stage, path in files if path.endswith("/state") and stage in STAGES)


def redone(outcome):
    """Return the stages that wrote more blocks than what every run repeats."""
    repeated = Counter(neighbors=2)  # The cell centres of each view.
    stages = Counter(stage for stage, path in written(outcome) if "/ncca-work-" not in path)
    return set(stages - repeated)


def test_a_job_killed_in_each_stage_resumes(process, fit, undisturbed, tmp_path):
    assert set(undisturbed.info_["stages"]) - set(STAGES) == {
        "cells",
        "check",
        "self-check",
        "orient",
    }
    runs = []
    for number, stage in enumerate(STAGES):
        # The iterations get far enough to have saved a step.
        iterates = stage in ("balance", "svd")
        killed = process(*fit, die_in=stage, after=40 if iterates else 1, eager=iterates)
        assert killed.code == -signal.SIGKILL, killed.err
        runs.append(killed)
        assert not (tmp_path / "model").exists()
        # The stage of the last death is finished now. None before it is done again.
        assert not redone(killed) & set(STAGES[: max(0, number - 1)])
    last = process(*fit).ok()
    assert redone(last) & set(STAGES) == {"save"}
    assert_same_model(tmp_path / "model", undisturbed)
    # Of each iteration, at most the step since the last checkpoint was taken again.
    whole = saved_steps(process(*fit, "--overwrite").ok())
    assert set((saved_steps(*runs, last) - whole).values()) <= {1}
    assert min(saved_steps(*runs[3:4])["balance"], saved_steps(*runs[4:5])["svd"]) >= 2
    assert min(whole["balance"], whole["svd"]) > 2
    assert names(tmp_path) == ["model", "x.zarr", "y.zarr"]


def test_the_optional_stages_resume_too(process, fit, tmp_path):
    flags = "--search", "scan", "--operator", "assembled"
    expected = ncca(search="scan", operator="assembled").fit(*make_pair())
    for stage in ("cells", "assemble"):
        assert process(*fit, *flags, die_in=stage).code == -signal.SIGKILL
    assert "resumed" in here(*fit, *flags).ok().err
    assert_same_model(tmp_path / "model", expected)


def test_finished_rounds_of_an_unfinished_stage_are_kept(process, fit, undisturbed, tmp_path):
    killed = process(*fit, die_in="neighbors", after=30, eager=True)
    receipts, again = (
        {path for stage, path in written(run) if stage == "neighbors" and path.endswith(".done")}
        for run in (killed, process(*fit).ok())
    )
    assert len(receipts - again) >= 2
    assert again - receipts
    assert_same_model(tmp_path / "model", undisturbed)


@pytest.mark.parametrize(("seed", "bandwidth"), [(1, 0.5), (0, 0.8)], ids=["input", "setting"])
def test_a_change_never_reuses_stale_blocks(process, fit, tmp_path, seed, bandwidth):
    assert process(*fit, die_in="balance").code == -signal.SIGKILL
    if seed:
        write_pair(tmp_path, seed=seed)
    here(*fit, "--bandwidth", bandwidth).ok()
    assert_same_model(tmp_path / "model", ncca(bandwidth=bandwidth).fit(*make_pair(seed=seed)))
    assert names(tmp_path) == ["model", "x.zarr", "y.zarr"]


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_workspace_is_an_error(process, fit, tmp_path, damage):
    process(*fit, die_in="balance")
    pack = max(tmp_path.glob("model.work/*/*.pack"), key=lambda path: path.stat().st_size)
    content = pack.read_bytes()
    pack.unlink()
    if damage == "corrupt":
        pack.write_bytes(bytes(len(content) // 2) + content[len(content) // 2 :])
    here(*fit).refused(4, f"is {damage}", "delete that folder")
    assert not (tmp_path / "model").exists()


def test_a_kill_or_a_full_disk_leaves_the_previous_model(process, fit, undisturbed, tmp_path):
    undisturbed.save(tmp_path / "model")
    before = contents(tmp_path / "model")
    again = *fit, "--overwrite", "--bandwidth", 0.3
    process(*again, file_limit=8192).refused(4, "disk is full")
    assert process(*again, die_in="save").code == -signal.SIGKILL
    assert contents(tmp_path / "model").items() >= before.items()
    assert_same_model(tmp_path / "model", undisturbed)
    here(*again).ok()
    assert load(tmp_path / "model").bandwidth == 0.3
    assert len(list(tmp_path.glob("model/data-*"))) == 1
    assert names(tmp_path) == ["model", "x.zarr", "y.zarr"]
