"""Dask's own scheduler and worker commands, as separate processes."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

# Every test server is given its address, because dask's default is every interface.
LOOPBACK = "127.0.0.1"


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


class Processes(ExitStack):
    """Starts processes, which log to ``folder``, and kills them on exit."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.scheduler_file = folder / "scheduler.json"

    def start(self, module, *arguments, env=None, prefix=()):
        with open(self.folder / "processes.log", "ab") as log:
            process = subprocess.Popen(
                [*prefix, sys.executable, "-m", module, *map(str, arguments)],
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", **(env or {})},
            )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def scheduler(self, *arguments, host=LOOPBACK, **how):
        return self._dask("scheduler", host, "--port", 0, *arguments, **how)

    def worker(self, *arguments, threads=1, host=LOOPBACK, **how):
        size = "--nthreads", threads, "--memory-limit", "2GiB", "--local-directory", self.folder
        return self._dask("worker", host, "--no-nanny", *size, *arguments, **how)

    @property
    def address(self):
        def read():
            try:
                return json.loads(self.scheduler_file.read_text())["address"]
            except (OSError, ValueError):
                return None

        return wait_until(read)

    @property
    def log(self):
        return (self.folder / "processes.log").read_text()

    def _dask(self, command, host, *arguments, **how):
        place = "--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"
        file = "--scheduler-file", self.scheduler_file
        return self.start(f"distributed.cli.dask_{command}", *place, *file, *arguments, **how)
