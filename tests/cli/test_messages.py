import io
import json
import subprocess
import sys
from contextlib import redirect_stderr

import numpy as np
import pytest
import zarr

from ncca_scale import CCA, NCCA, NCCACV, PLCCA, load
from ncca_scale.cli import main
from ncca_scale.settings import SETTINGS
from tests.cli.support import cli, here, make_pair


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ncca_scale", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "dask", "distributed", "sklearn", "zarr", "fsspec"}
    commands = "fit tune plan transform embed score info report run dataset demo"
    commands += " predict joint match pair-scores explain compact update"
    for name in commands.split():
        assert f"    {name}" in done.stdout
        assert "--log-json" in cli(name, "--help").ok().out


def test_every_core_setting_has_a_flag():
    wanted = {name for kind in (NCCA, NCCACV, PLCCA, CCA) for name in kind().get_params()}
    assert (
        wanted - {"work_dir", "read_options", "missing", "verbose", "grid", "effort"}
        == SETTINGS.keys()
    )


@pytest.fixture
def disconnected(tmp_path):
    far = 1000 * (np.arange(200) % 2)[:, None]
    for name, rows in zip("xy", make_pair(200), strict=True):
        np.save(tmp_path / f"{name}.npy", rows + far)
    return "fit", tmp_path / "x.npy", tmp_path / "y.npy", "--components", 1, "--out", tmp_path / "m"


def test_each_doubt_is_printed_once_even_when_quiet(disconnected):
    printed = here(*disconnected, "--quiet").ok().err
    doubts = load(disconnected[-1]).info_["warnings"]
    assert doubts
    assert printed.splitlines() == [f"warning: {doubt}" for doubt in doubts]


def test_a_quiet_run_on_a_local_cluster_writes_nothing_to_stderr(tmp_path):
    inputs = [tmp_path / "x.zarr", tmp_path / "y.zarr"]
    for path, rows in zip(inputs, make_pair(200), strict=True):
        zarr.create_array(path, data=rows, compressors=zarr.codecs.BloscCodec())
    flags = "--method", "cca", "--components", "1", "--workers", "1", "--quiet"
    command = [sys.executable, "-m", "ncca_scale", "fit", *inputs, "--out", tmp_path / "m", *flags]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stderr == ""


def test_json_logs(disconnected):
    lines = [json.loads(line) for line in here(*disconnected, "--log-json").ok().err.splitlines()]
    assert {line.get("stage") for line in lines} >= set(load(disconnected[-1]).info_["stages"])
    assert "warning" in {line["level"] for line in lines}
    failure = json.loads(here(*disconnected, "--log-json").err)
    assert (failure["level"], failure["exit_code"]) == ("error", 2)


def test_a_terminal_gets_bars_and_a_log_gets_lines(disconnected):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    log = here(*disconnected).ok().err
    assert "svd: finished" in log
    assert "\r" not in log
    with redirect_stderr(Terminal()) as terminal:
        assert main([*map(str, disconnected), "--overwrite", "--workers", "0"]) == 0
    assert "\rsvd" in terminal.getvalue()
    assert "svd: finished" not in terminal.getvalue()
