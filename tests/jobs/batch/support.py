import json
import os
import signal
import sys
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr

from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.batch.run import embed_inbox


def pairs(n_rows, seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n_rows, 2))
    x = np.c_[shared, shared.sum(1)] + 0.3 * rng.normal(size=(n_rows, 3))
    return x, np.tanh(shared) + 0.1 * rng.normal(size=(n_rows, 2))


def rows(n_rows, seed=1):
    return pairs(n_rows, seed)[0]


def growing(path, values, **layout):
    array = zarr.create_array(path, shape=values.shape, dtype="f8", **{"chunks": (16, 2), **layout})
    array[:] = values
    return array


def statuses(summary):
    return {outcome.label: outcome.status for outcome in summary.outcomes}


def no_cluster():
    raise AssertionError("A run with no work started a cluster.")


@dataclass
class Site:
    model: Path
    inbox: Path
    outbox: Path

    def run(self, read_options=None, cluster=nullcontext, **options):
        options = InboxOptions(self.inbox, self.outbox, **{"settle": 0, **options})
        return embed_inbox(self.model, options, read_options, cluster=cluster)

    def put(self, name, values):
        (self.inbox / name).parent.mkdir(exist_ok=True)
        np.save(self.inbox / name, values)
        return values

    def outputs(self):
        found = (path.relative_to(self.outbox).as_posix() for path in self.outbox.rglob("*.zarr"))
        return sorted(name for name in found if not name.startswith("."))

    def read(self, name):
        return zarr.open_array(self.outbox / name, mode="r")[:]

    def batches(self):
        return json.loads((self.outbox / "ledger.json").read_text())["batches"]


def run_until_step(site, last):
    """Die by SIGKILL just before the ``last``-th rename or removal in the outbox."""
    steps = []

    def count(event, arguments):
        changes = event in ("os.rename", "shutil.rmtree")
        if changes and str(arguments[0]).startswith(str(site.outbox)):
            steps.append(event)
            if len(steps) == last:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(count)
    site.run()


def run_together(site, start, results):
    start.wait()
    results.put([outcome.output for outcome in site.run().having("published")])


def run_and_hang(site, working):
    def hang():
        working.set()
        signal.pause()

    site.run(cluster=hang)


def run_until_copy(site, environment, last):
    """Die by SIGKILL just before the ``last``-th object is copied into place."""
    from s3fs import S3FileSystem

    os.environ.update(environment)
    copy, copies = S3FileSystem._cp_file, []

    async def counted(*arguments, **keywords):
        if "/.ncca-scale/" not in arguments[2]:
            copies.append(arguments)
        if len(copies) == last:
            os.kill(os.getpid(), signal.SIGKILL)
        await copy(*arguments, **keywords)

    S3FileSystem._cp_file = counted
    site.run()
