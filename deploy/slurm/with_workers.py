"""Run one ncca-scale command on dask workers that are Slurm jobs, and exit with its code.

The partition, the account and the network interface come from dask-jobqueue's own settings,
such as DASK_JOBQUEUE__SLURM__QUEUE.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=4, help="workers, of one core each")
    parser.add_argument("--memory", default="2GiB", help="for each worker")
    parser.add_argument("--walltime", default="04:00:00", help="of each worker's job")
    parser.add_argument("command", nargs="+", help="after --, such as: ncca-scale fit ...")
    return parser.parse_args()


def make_keys(folder: Path) -> Security:
    """Other users share the network, so the cluster accepts only a key made for this run."""
    made, cert, key = Security.temporary(), folder / "cert.pem", folder / "key.pem"
    cert.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    files = {"tls_ca_file": str(cert)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": str(cert), f"tls_{role}_key": str(key)}
    return Security(require_encryption=True, **files)


def main() -> int:
    args = parse_arguments()
    # Slurm ends a job with SIGTERM. Unwinding then cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix=".ncca-keys-", dir=Path.cwd()) as folder:
        keys = make_keys(Path(folder))
        with SLURMCluster(
            job_name="ncca-worker",
            cores=1,
            processes=1,
            memory=args.memory,
            walltime=args.walltime,
            security=keys,
            worker_extra_args=["--no-dashboard"],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            cluster.scale(jobs=args.jobs)
            joining = [
                f"--scheduler={cluster.scheduler_address}",
                f"--workers={args.jobs}",
                f"--tls-ca-file={keys.tls_ca_file}",
                f"--tls-cert={keys.tls_client_cert}",
                f"--tls-key={keys.tls_client_key}",
            ]
            return subprocess.call([*args.command, *joining])


if __name__ == "__main__":
    sys.exit(main())
