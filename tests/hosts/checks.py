"""The commands on the hosts, against the same commands on one machine; and then the faults."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import cached_property

import numpy as np
import zarr

from ncca_scale import load, storage
from ncca_scale.storage.arrays import zarr_store
from tests.hosts.network import ADDRESSES, stop
from tests.hosts.store import BUCKET


class Checks:
    """Each public method is a check, and returns its line of the report."""

    def __init__(self, network, store, cluster, data, local, flags):
        self._network, self._store, self._cluster = network, store, cluster
        self._data, self._local, self._flags = data, local, flags

    def fit(self):
        run, counts = self._undisturbed
        return self._report("fit", run, counts, _agreement(self._expected, self._model("fit")))

    def unshared(self):
        """The work folder is on the driver's own disk, and a worker is killed too."""
        assert self._expected
        self._cluster.mend()
        arguments = *self._flags["fit"](BUCKET, f"{BUCKET}/unshared"), "--work-dir", "work"
        run = self._cluster.command(
            *arguments, at="svd", fault=lambda _: stop(self._cluster.processes["worker2"])
        )
        return self._recovered("unshared", run.ok(), evidence="cannot resume")

    def tune(self):
        run, counts = self._measured(*self._flags["tune"](BUCKET, BUCKET))
        there, here = load(f"{BUCKET}/tuned"), self._model("tune", "tuned")
        return self._report("tune", run, counts, _agreement(there, here))

    def transform(self):
        return self._embedding("transform", "embedding.zarr")

    def embed(self):
        return self._embedding("embed", "outbox/y.zarr.{:010d}-{:010d}.zarr")

    def kill_worker(self):
        run = self._disturbed("kill-worker", lambda _: stop(self._cluster.processes["worker2"]))
        return self._recovered("kill-worker", run, evidence="left")

    def kill_scheduler(self):
        processes = self._cluster.processes
        run = self._disturbed("kill-scheduler", lambda _: stop(processes["scheduler"]))
        return self._recovered("kill-scheduler", run, evidence="Lost the connection")

    def cut_worker(self):
        return self._cut("worker2")

    def cut_store(self):
        return self._cut("store")

    def cut_scheduler(self):
        return self._cut("scheduler")

    def delay(self):
        trips = []

        def delay(stack):
            for name in "store", "scheduler":  # All traffic has one of these at one end.
                stack.enter_context(self._network.delayed(name, 20))
            trips.extend(_round_trip() for _ in range(5))

        line = self._recovered("delay", self._disturbed("delay", delay))
        assert np.median(trips) > 0.035, "the delay did not take hold"
        return f"{line}; round trip {1000 * np.median(trips):.0f} ms"

    def throttle(self, seconds=50):
        with self._store.counted() as counts:
            run = self._disturbed("throttle", _for(seconds, self._store.throttled))
        assert counts["503"], "no request was refused"
        return f"{self._recovered('throttle', run.ok())}; {counts['503']} answers of 503"

    def fill_store(self):
        run = self._disturbed("fill-store", lambda stack: stack.enter_context(self._store.full()))
        return self._recovered("fill-store", run, evidence="full")

    @cached_property
    def _undisturbed(self):
        return self._measured(*self._flags["fit"](BUCKET, BUCKET))

    @cached_property
    def _expected(self):
        self._undisturbed[0].ok()
        return load(f"{BUCKET}/model")

    def _measured(self, *arguments):
        self._cluster.mend()
        with self._store.counted() as counts:
            run = self._cluster.command(*arguments).ok()
        return run, counts

    def _model(self, command, name="model"):
        self._local.seconds(command)
        return load(self._local.folder / name)

    def _embedding(self, command, name):
        assert self._expected
        run, counts = self._measured(*self._flags[command](BUCKET, BUCKET))
        self._local.seconds(command)
        name = name.format(0, zarr.open_array(self._data / "y.zarr", mode="r").shape[0])
        there = zarr.open_array(zarr_store(f"{BUCKET}/{name}", True), mode="r")[:]
        here = zarr.open_array(self._local.folder / name, mode="r")[:]
        return self._report(command, run, counts, _least_correlation(there, here))

    def _report(self, command, run, counts, agreement):
        assert agreement > 0.99, f"the result correlates only {agreement:.4f} with the local one"
        _assert_tidy(BUCKET)
        kinds = ", ".join(f"{counts[k]:,} {k}" for k in ("GET", "PUT", "HEAD", "LIST", "POST"))
        return (
            f"{run.seconds:.1f} s against {self._local.seconds(command):.1f} s locally; "
            f"{counts['requests']:,} requests ({kinds}), {counts['bytes'] / 1e6:,.0f} MB; "
            f"correlation with the local result {agreement:.5f}"
        )

    def _cut(self, name):
        run = self._disturbed(f"cut-{name}", _for(30, lambda: self._network.cut_off(name)))
        assert run.seconds > 25, "the fit did not notice"
        return self._recovered(f"cut-{name}", run)

    def _disturbed(self, name, fault):
        assert self._expected
        self._cluster.mend()
        arguments = self._flags["fit"](BUCKET, f"{BUCKET}/{name}")
        return self._cluster.command(*arguments, at="affinity", fault=fault)

    def _recovered(self, name, run, evidence=""):
        """Insist on the undisturbed model: at once, or after a clear error and a resumed run."""
        assert evidence in run.log, f"{evidence!r} is not in:\n{run.log}"
        line = f"finished in {run.seconds:.0f} s"
        if run.code:
            assert run.code in (4, 5), run.log
            assert not storage.exists(f"{BUCKET}/{name}/model/model.json")
            if "Restart the cluster" in run.log:  # Its workers may still be on their way out.
                self._cluster.restart()
            self._cluster.mend()
            again = self._cluster.command(*self._flags["fit"](BUCKET, f"{BUCKET}/{name}")).ok()
            assert "resumed from the workspace" in again.log, again.log
            message = run.log.splitlines()[-1].split(maxsplit=1)[1]
            line = f'exit code {run.code} after {run.seconds:.0f} s, "{message}"'
            line += f"; resumed in {again.seconds:.0f} s"
        model, expected = load(f"{BUCKET}/{name}/model"), self._expected
        _assert_tidy(f"{BUCKET}/{name}")
        difference = max(
            np.abs(np.asarray(getattr(model, view)) - np.asarray(getattr(expected, view))).max()
            for view in ("embedding_x_", "embedding_y_")
        )
        assert difference < 1e-3, f"the embedding differs by {difference:.2g}"
        return f"{line}; largest difference {difference:.2g}"


class Local:
    """The same commands with their defaults: local workers, and a local disk."""

    def __init__(self, data, folder, flags):
        self.folder, self._data, self._flags, self._seconds = folder, data, flags, {}
        folder.mkdir()

    def seconds(self, command):
        if command not in self._seconds:
            arguments = map(str, self._flags[command](self._data, self.folder))
            started = time.monotonic()
            done = subprocess.run(
                [sys.executable, "-m", "ncca_scale", *arguments], capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            self._seconds[command] = time.monotonic() - started
        return self._seconds[command]


def _for(seconds, fault):
    def hold(_: ExitStack):
        with fault():
            time.sleep(seconds)

    return hold


def _round_trip():
    started = time.monotonic()
    socket.create_connection((ADDRESSES["store"], 443), 30).close()
    return time.monotonic() - started


def _agreement(model, other):
    return min(
        _least_correlation(np.asarray(getattr(model, view)), np.asarray(getattr(other, view)))
        for view in ("embedding_x_", "embedding_y_")
    )


def _least_correlation(a, b):
    """The smallest canonical correlation, as components with close values may be mixed."""
    assert a.shape == b.shape
    left, right = (np.linalg.qr(each - each.mean(0, np.float64))[0] for each in (a, b))
    return np.linalg.svd(left.T @ right, compute_uv=False).min()


def _assert_tidy(url):
    left = [name for name in storage.files(url) if "ncca-work-" in name or ".ncca-scale" in name]
    left = [name for name in left if not name.endswith("/probe.npz")]  # An outbox keeps its own.
    assert not left, f"{len(left)} scratch objects are left, such as {left[0]}"
