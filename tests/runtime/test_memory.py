import resource
import subprocess
import sys

import pytest

from ncca_scale.runtime.memory import _cgroup_limits

STEP = "slurm/job_7/step_0/task_0"


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (f"0::/{STEP}", {f"{STEP}/memory.max": "max", "slurm/job_7/memory.max": 500}),
        (f"0::/{STEP}", {f"{STEP}/memory.high": 500, "slurm/memory.max": 900}),
        (f"4:memory:/{STEP}\n3:cpu:/x", {"memory/slurm/job_7/memory.limit_in_bytes": 500}),
        ("4:memory:/docker/seen-only-by-the-host", {"memory/memory.limit_in_bytes": 500}),
        ("0::/", {"memory.max": 500}),
    ],
)
def test_the_tightest_enclosing_control_group_counts(tmp_path, line, files):
    files = {**files, "slurm/job_8/memory.max": 1, "x/memory.max": 1}
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, content in {**files, "proc/self/cgroup": line}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(_cgroup_limits(tmp_path)) == 500


def test_a_limit_on_resident_memory_counts():
    program = (
        f"import resource; resource.setrlimit({resource.RLIMIT_RSS}, (2**28, 2**29))\n"
        "from ncca_scale.runtime.memory import machine_memory; print(machine_memory())"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) == 2**28
