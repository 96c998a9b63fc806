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


def client_flags(security: Security, folder: Path) -> list[str]:
    contents = {
        "tls-ca-file": security.tls_ca_file,
        "tls-cert": security.tls_client_cert,
        "tls-key": security.tls_client_key,
    }
    for name, content in contents.items():
        (folder / name).write_text(content)
    return [f"--{name}={folder / name}" for name in contents]


def main() -> int:
    args = parse_arguments()
    # Slurm ends a job with SIGTERM. Unwinding then cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Other users share the network, so the cluster accepts only keys made for this run.
    security = Security.temporary()
    with (
        tempfile.TemporaryDirectory(prefix=".ncca-keys-", dir=Path.cwd()) as keys,
        SLURMCluster(
            job_name="ncca-worker",
            cores=1,
            processes=1,
            memory=args.memory,
            walltime=args.walltime,
            security=security,
            shared_temp_directory=keys,
            worker_extra_args=["--no-dashboard"],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        cluster.scale(jobs=args.jobs)
        joining = [f"--scheduler={cluster.scheduler_address}", f"--workers={args.jobs}"]
        return subprocess.call([*args.command, *joining, *client_flags(security, Path(keys))])


if __name__ == "__main__":
    sys.exit(main())
