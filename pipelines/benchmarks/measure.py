"""Running a whole process tree, and reading its time and memory from the operating system."""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

MIB = 2**20
_SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Run:
    """``peaks`` holds each process's high-water mark, parent first; ``together`` is sampled.

    ``stolen`` is the CPU time that a virtual machine's host withheld. Repeat a run that lost much.
    ``unhindered`` estimates the seconds with a core for every thread.
    """

    seconds: float
    cpu_seconds: float
    stolen: float
    peaks: list[int]
    together: int
    output: str
    unhindered: float
    file_bytes: int

    def __str__(self) -> str:
        peaks = ", ".join(str(peak // MIB) for peak in self.peaks if peak > 50 * MIB)
        return (
            f"{self.seconds:.1f} s, {self.cpu_seconds / self.seconds:.2f} cores, "
            f"{self.stolen:.1f} s stolen; peak MiB of each process {peaks}, "
            f"together {self.together // MIB}"
        )


class _UnhinderedClock:
    """Linux counts how long each thread has run, and how long it has queued for a core."""

    def __init__(self) -> None:
        self.saved = 0.0
        """The seconds that the run would not have taken if no thread had queued."""
        self._time, self._counts = time.perf_counter(), dict[str, np.ndarray]()

    def advance(self, processes: Sequence[psutil.Process]) -> None:
        gained = np.zeros(2)
        for process in processes:
            for path in Path(f"/proc/{process.pid}/task").glob("*/schedstat"):
                with suppress(OSError, ValueError):
                    counts = np.array(path.read_text().split()[:2], float) / 1e9
                    gained += counts - self._counts.get(path.parent.name, 0)
                    self._counts[path.parent.name] = counts
        before, self._time = self._time, time.perf_counter()
        if runnable := gained.sum():
            self.saved += min(self._time - before, runnable) * gained[1] / runnable


def python(
    *arguments: object, cores: Sequence[int] | None = None, folder: Path | None = None
) -> Run:
    """Run Python with these arguments, and fail if it does or if a worker is restarted."""
    before, steal, started = _children_cpu(), psutil.cpu_times().steal, time.perf_counter()
    peaks: dict[int, int] = {}
    together, file_bytes, clock = 0, 0, _UnhinderedClock()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        parent = psutil.Popen(
            [sys.executable, *map(str, arguments)], stdout=output, stderr=log, cwd=folder
        )
        if cores is not None:
            parent.cpu_affinity(list(cores))
        while parent.poll() is None:
            with suppress(psutil.Error, OSError, KeyError):
                processes = [parent, *parent.children(recursive=True)]
                clock.advance(processes)
                counts = [each.io_counters() for each in processes]
                file_bytes = max(file_bytes, sum(c.read_chars + c.write_chars for c in counts))
                family = {each.pid: _memory(each.pid) for each in processes}
                together = max(together, sum(now for now, _ in family.values()))
                peaks |= {pid: peak for pid, (_, peak) in family.items()}
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                parent.wait(_SAMPLE_SECONDS)
        seconds = time.perf_counter() - started
        log.seek(0)
        output.seek(0)
        if (parent.returncode, "restart" in (text := log.read()).lower()) != (0, False):
            raise RuntimeError(f"{arguments} failed, or lost a worker:\n{text}")
        used, stolen = _children_cpu() - before, psutil.cpu_times().steal - steal
        memory = list(peaks.values()), together
        return Run(seconds, used, stolen, *memory, output.read(), seconds - clock.saved, file_bytes)


def command(*arguments: object, workers: int = 2, checkout: Path | None = None) -> Run:
    """Run ncca-scale on workers of 1 GiB and one core each: this version, or a checkout's."""
    cluster = "--workers", workers, *(("--memory-limit", "1GiB") if workers else ())
    cores = psutil.Process().cpu_affinity()[: workers or None]
    return python("-m", "ncca_scale", *arguments, *cluster, cores=cores, folder=checkout)


def fit(
    x: Path, y: Path, out: Path, *flags: object, workers: int = 2, checkout: Path | None = None
) -> tuple[Run, dict]:
    """Print and return a fit's figures. It checks itself only if ``flags`` say so."""
    shutil.rmtree(out, ignore_errors=True)  # As for the peer. Replacing one waits for the disk.
    unchecked = () if "--check" in flags else ("--no-check",)
    run = command(
        "fit",
        x,
        y,
        "--out",
        out,
        *flags,
        *unchecked,
        workers=workers,
        checkout=checkout,
    )
    info = json.loads((out / "model.json").read_text())["info"]
    print(f"fit {' '.join(map(str, flags))}, {workers} workers: {run}")
    print_stages({name: stage["seconds"] for name, stage in info["stages"].items()})
    if "recall" in info:
        searches = {view: search["method"] for view, search in info["search"].items()}
        steps = len(info.get("residuals", []))
        print(f"  search {searches}, recall {info['recall']}, {steps} SVD steps")
    for warning in info["warnings"]:
        print(f"  warning: {warning}")
    return run, info


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float((truth[:, :, None] == found[:, None]).any(axis=2).mean())


def print_stages(seconds: dict[str, float]) -> None:
    print("  " + ", ".join(f"{name} {value:.1f}" for name, value in seconds.items()))


def _memory(pid: int) -> tuple[int, int]:
    fields = dict(
        line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    return 1024 * int(fields["VmRSS"].split()[0]), 1024 * int(fields["VmHWM"].split()[0])


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
