"""Faults injected just as a process is about to keep a block or finish a file."""

import logging
import math
import os
import resource
import signal
import sys
import time
from pathlib import Path

BLOCK_ROWS = 300
STAGES = ("reduce", "neighbors", "affinity", "balance", "svd", "project", "save")


def before_each_write(action):
    from ncca_scale.storage.blocks.resident import ResidentBlocks

    def write(self, url, *rest, plain=ResidentBlocks.write, **how):
        action(url)
        plain(self, url, *rest, **how)

    ResidentBlocks.write = write
    sys.addaudithook(lambda event, paths: action(paths[1]) if event == "os.rename" else None)


def dask_setup(worker):
    """As a worker's preload: the first task never ends, and says so in a file."""

    def stall(path):
        Path(os.environ["STALLED"]).touch()
        time.sleep(3600)

    before_each_write(stall)


def command(arguments, log, die_in=None, after=1, file_limit=None, eager=False):
    """Be a whole job: run a command in this process, and log each stage and write to ``log``.

    An ``eager`` job takes a checkpoint before every round of tasks.
    """
    from ncca_scale.cli import main
    from ncca_scale.estimators.base import TwoViewEstimator
    from ncca_scale.runtime import checkpoints

    TwoViewEstimator._block_rows = BLOCK_ROWS
    checkpoints._BYTES_A_SECOND = math.inf
    if eager:
        checkpoints._INTERVAL = 0
    stage, written = None, 0

    def note_stage(record):
        nonlocal stage, written
        if record.getMessage().endswith(": started"):
            stage, written = record.stage, 0
        elif ": finished in" in record.getMessage():
            stage = None
        return True

    def note_file(path):
        nonlocal written
        written += "/ncca-work-" not in path
        if stage is not None and stage == die_in and written > after:
            os.kill(os.getpid(), signal.SIGKILL)
        print("wrote", stage, path, file=sys.stderr)

    sys.stderr = open(log, "w", buffering=1)  # noqa: SIM115 (it lasts as long as the process)
    logging.getLogger("ncca_scale").addFilter(note_stage)
    if file_limit is None:
        before_each_write(note_file)
    else:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    sys.exit(main([*map(str, arguments), "--workers", "0"]))
