"""Dask's own commands on their hosts, with TLS, and ncca-scale's commands against them."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass

from tests.hosts.network import ADDRESSES, WORKERS, stop

SCHEDULER = f"tls://{ADDRESSES['scheduler']}:8786"
TLS = "--tls-ca-file", "ca.pem", "--tls-cert", "own.pem", "--tls-key", "own.pem"
# As docs/clusters.md advises.
ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    "MALLOC_TRIM_THRESHOLD_": "50331648",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
    "MALLOC_ARENA_MAX": "1",
}
_LONGEST_SECONDS = 1200


@dataclass(frozen=True)
class Run:
    code: int
    seconds: float
    log: str

    def ok(self):
        assert self.code == 0, f"exit code {self.code}:\n{self.log}"
        return self


class Cluster:
    def __init__(self, network):
        self._network = network
        self.processes = {}

    def mend(self):
        """Start whatever is not running, as a service manager would."""
        for name in ("scheduler", *WORKERS):
            if name not in self.processes or self.processes[name].poll() is not None:
                self.processes[name] = self._start(name)

    def restart(self):
        stop(*self.processes.values())
        self.mend()

    def command(self, *arguments, at=None, fault=None):
        """Run a command on the driver's host. ``fault(stack)`` begins when stage ``at`` does.

        What it leaves on the stack lasts until the command ends.
        """
        join = "--scheduler", SCHEDULER, "--workers", len(WORKERS), *TLS, "--log-json"
        started, lines, trouble = time.monotonic(), [], None
        process = self._network.start(
            "driver", sys.executable, "-m", "ncca_scale", *arguments, *join, stderr=subprocess.PIPE
        )
        with ExitStack() as stack:
            (watchdog := threading.Timer(_LONGEST_SECONDS, process.kill)).start()
            stack.callback(watchdog.cancel)
            for line in process.stderr:
                record = json.loads(line)  # Anything else on standard error is a fault of ours.
                lines.append(f"{time.monotonic() - started:6.1f} {record['message']}")
                if record["message"] == f"{at}: started" and not trouble:
                    (trouble := threading.Thread(target=fault, args=(stack,))).start()
            code, seconds = process.wait(), time.monotonic() - started
            if trouble:
                trouble.join()
        log = "\n".join(lines)
        with open(self._network.logs / "driver.log", "a") as file:
            print(*arguments, f"\n{log}\n", file=file)
        assert trouble or at is None, f"the stage {at} never began:\n{log}"
        return Run(code, seconds, log)

    def _start(self, name):
        address = ADDRESSES[name]
        place = "--host", address, "--no-dashboard", "--dashboard-address", f"{address}:0"
        own = ("dask_scheduler", "--port", 8786)
        if name != "scheduler":
            own = "dask_worker", SCHEDULER, "--no-nanny", "--nthreads", 1, "--memory-limit", "1GiB"
        module = f"distributed.cli.{own[0]}"
        return self._network.start(name, sys.executable, "-m", module, *own[1:], *place, *TLS)
