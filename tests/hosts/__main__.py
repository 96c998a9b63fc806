"""Run the commands across hosts, and break things meanwhile. docs/clusters.md has the results."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np
import zarr

from ncca_scale import storage
from tests.hosts import cluster, store
from tests.hosts.checks import Checks, Local
from tests.hosts.network import Network

CHECKS = [name.replace("_", "-") for name in vars(Checks) if not name.startswith("_")]
# When its first process ends, however that happens, the kernel removes all that is in these.
UNSHARE = "unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"
PROGRAMS = {
    **dict.fromkeys(("weed", "nginx"), "conda-forge's seaweedfs and nginx"),
    "ip": "iproute2",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"some of {', '.join(CHECKS)} (default: all)")
    parser.add_argument("--pair", type=Path, help="a zarr group with x and y (default: made up)")
    parser.add_argument("--logs", type=Path, help="a folder to copy the hosts' logs to")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.checks) - set(CHECKS):
        parser.error(f"there is no check {unknown.pop()}")
    args.checks = args.checks or CHECKS
    if args.inside:
        return run_checks(args)

    if reason := why_no_hosts():
        print(f"SKIPPED: the test across hosts needs root's right to make namespaces ({reason}).")
        return 0
    delays = {"vde_switch": "vde-switch", "wirefilter": "vde-wirefilter"}
    for program, package in (PROGRAMS | delays if "delay" in args.checks else PROGRAMS).items():
        if shutil.which(program) is None:
            parser.error(f"{program} is not on the path. Install {package}.")
    with tempfile.TemporaryDirectory(prefix="ncca-hosts-") as root:
        try:
            own = sys.executable, "-m", "tests.hosts", *sys.argv[1:], "--inside", root
            return subprocess.run([*UNSHARE, *own]).returncode
        finally:
            if args.logs:
                shutil.copytree(f"{root}/logs", args.logs, dirs_exist_ok=True)


def why_no_hosts():
    try:
        return subprocess.run([*UNSHARE, "true"], capture_output=True, text=True).stderr.strip()
    except FileNotFoundError:
        return "there is no unshare"


def run_checks(args):
    root, small = args.inside, args.pair is None
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_", "DASK_"))]:
        del os.environ[name]
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    blas = {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}
    network = Network(root, blas | store.ENVIRONMENT | cluster.ENVIRONMENT)
    os.environ.update(store.ENVIRONMENT, AWS_CA_BUNDLE=str(network.root / "driver" / "ca.pem"))
    service = store.Store(network, small)

    data, flags = write_inputs(root / "data", args.pair), commands(2 if small else 9)
    local = Local(data, root / "local", flags)
    local.seconds("fit")  # It also compiles the kernels, which the hosts then need not do.
    network.install()
    (hosts := cluster.Cluster(network)).mend()
    service.await_bucket()
    fs, bucket = storage.filesystem(store.BUCKET)
    for name in "x.zarr", "y.zarr":
        fs.put(f"{(data / name).resolve()}/", f"{bucket}/{name}/", recursive=True, batch_size=4)

    checks, failed = Checks(network, service, hosts, data, local, flags), 0
    for name in args.checks:
        try:
            print(f"{name}: {getattr(checks, name.replace('-', '_'))()}", flush=True)
        except Exception:
            print(f"{name}: FAILED\n{traceback.format_exc()}", flush=True)
            failed += 1
            hosts.restart()
    print(f"hosts: {len(args.checks) - failed} passed, {failed} failed")
    return int(failed > 0)


def write_inputs(folder, pair):
    folder.mkdir()
    rng, n_rows = np.random.default_rng(0), 25_000  # Enough for a block on each worker.
    shared = np.array([[0, 0], [3, 0], [0, 2.5]])[rng.integers(0, 3, n_rows)]
    for name in "x", "y":
        if pair:
            (folder / f"{name}.zarr").symlink_to(pair.resolve() / name)
        else:
            rows = np.c_[shared, np.zeros((n_rows, 2))] + rng.normal(size=(n_rows, 4))
            zarr.create_array(folder / f"{name}.zarr", data=rows.astype("f4"), chunks=(5000, 4))
    return folder


def commands(components):
    """Return each command's arguments, given where the inputs are and where the outputs go."""

    def pair(data):
        return f"{data}/x.zarr", f"{data}/y.zarr", "--components", components

    return {
        "fit": lambda data, out: ("fit", *pair(data), "--out", f"{out}/model"),
        "tune": lambda data, out: (
            *("tune", *pair(data), "--out", f"{out}/tuned"),
            *("--grid", "n_neighbors=15,30"),
        ),
        "transform": lambda data, out: (
            *("transform", f"{out}/model", f"{data}/x.zarr"),
            *("--out", f"{out}/embedding.zarr"),
        ),
        "embed": lambda data, out: (
            *("embed", f"{out}/model", "--view", "y", "--settle", 0),
            *("--inbox", f"{data}/y.zarr", "--outbox", f"{out}/outbox"),
        ),
    }


if __name__ == "__main__":
    sys.exit(main())
