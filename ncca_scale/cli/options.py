"""Options that several commands share."""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import fields
from typing import Any

from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster


def add_command(
    subparsers: Any, name: str, summary: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=summary, description=f"{name}: {summary}.")
    parser.set_defaults(run=run)
    return parser


def add_cluster_options(parser: argparse.ArgumentParser, work_dir: str | None = None) -> None:
    """Add the flags that `cluster_from` reads and, given words for its default, ``--work-dir``."""
    add = parser.add_argument_group(
        "cluster (a local one is started unless you name one)"
    ).add_argument
    add(
        "--workers",
        type=int,
        metavar="N",
        help="processes to start (default: one a core; 0: compute in this process); "
        "with a scheduler, how many to wait for",
    )
    add("--threads", type=int, metavar="N", help="tasks at a time in each worker (default: 1)")
    add("--memory-limit", metavar="SIZE", help="for each worker, such as 1GiB")
    add("--dashboard", type=int, metavar="PORT", help="serve dask's dashboard on 127.0.0.1")
    add("--scheduler", metavar="ADDRESS", help="join this dask scheduler")
    add("--scheduler-file", metavar="FILE", help="join the scheduler that wrote this file")
    add("--tls-ca-file", metavar="FILE", help="the authority that signed the cluster's keys")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its private key, if that is in another file")
    add(
        "--cluster-timeout",
        dest="timeout",
        type=float,
        metavar="SECONDS",
        help="how long to wait for the scheduler or for workers (default: 120)",
    )
    if work_dir is not None:
        add("--work-dir", metavar="DIR", help=f"scratch that all workers see (default: {work_dir})")


def cluster_options(args: argparse.Namespace) -> ClusterOptions:
    return ClusterOptions(**{f.name: getattr(args, f.name) for f in fields(ClusterOptions)})


def cluster_from(
    args: argparse.Namespace, meanwhile: Callable[[], object] | None = None
) -> AbstractContextManager[Any]:
    """Start or join the cluster that the flags describe. See `open_cluster`."""
    return open_cluster(cluster_options(args), meanwhile)


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an earlier output of this program"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
