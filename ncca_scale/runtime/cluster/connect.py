"""Starting a cluster on this machine, or joining one, for the length of a command."""

# ruff: noqa: RUF009 (`option` returns a field)

import gc
import json
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ncca_scale.errors import ClusterError, InputError
from ncca_scale.runtime.cluster.template import worker_template
from ncca_scale.runtime.options import PathText, option
from ncca_scale.runtime.progress import logger

if TYPE_CHECKING:
    from distributed import Client

_DEFAULT_BYTES_PER_THREAD = 2**30
_LEAST_WORKER_BYTES = 200 * 2**20  # Below this, a worker is killed while it imports.
_CLOSE_SECONDS = 2


@dataclass(frozen=True)
class ClusterOptions:
    """A local cluster's size, or the scheduler to join. ``workers=0`` means no cluster at all."""

    workers: int | None = option(
        None,
        "N",
        "processes to start (default: one a core; 0: compute in this process); "
        "with a scheduler, how many to wait for",
    )
    threads: int | None = option(None, "N", "tasks at a time in each worker (default: 1)")
    memory_limit: str | int | None = option(None, "SIZE", "for each worker, such as 1GiB")
    dashboard: int | None = option(None, "PORT", "serve dask's dashboard on 127.0.0.1")
    scheduler: str | None = option(None, "ADDRESS", "join this dask scheduler")
    scheduler_file: PathText | None = option(None, "FILE", "join the scheduler that wrote this")
    tls_ca_file: PathText | None = option(None, "FILE", "the authority behind the cluster's keys")
    tls_cert: PathText | None = option(None, "FILE", "this client's certificate")
    tls_key: PathText | None = option(None, "FILE", "its private key, if that is in another file")
    timeout: float | None = option(
        None, "SECONDS", "to wait for the scheduler or workers (default: 120)", "cluster-timeout"
    )

    def __post_init__(self) -> None:
        if (self.workers or 0) < 0 or (self.threads is not None and self.threads < 1):
            raise InputError("A cluster needs 0 or more workers, of 1 or more threads.")
        if self.timeout is not None and not 0 < self.timeout < math.inf:
            raise InputError("The cluster timeout is a positive number of seconds.")
        if not 0 <= (self.dashboard or 0) < 2**16:
            raise InputError("The dashboard's port is a number from 0 to 65535.")
        if self.scheduler and self.scheduler_file:
            raise InputError("Give a scheduler's address or its file, not both.")
        if not self.starts_workers and {self.threads, self.memory_limit, self.dashboard} != {None}:
            raise InputError(
                "Threads, a memory limit and a dashboard describe a new local cluster. Leave them "
                "out with a scheduler or with 0 workers."
            )
        self._memory_bytes()
        self._check_tls()

    @property
    def joins(self) -> bool:
        return bool(self.scheduler or self.scheduler_file)

    @property
    def starts_workers(self) -> bool:
        return not self.joins and self.workers != 0

    def local_shape(self) -> tuple[int, int, int]:
        """Return a local cluster's workers, the threads of each, and the bytes of each."""
        from dask.system import CPU_COUNT

        from ncca_scale.runtime.memory import machine_memory

        threads, memory = self.threads or 1, self._memory_bytes()
        available = machine_memory() * 3 // 4  # The rest is for the driver and the page cache.
        fitting = available // (memory or threads * _DEFAULT_BYTES_PER_THREAD)
        workers = self.workers or max(1, min(CPU_COUNT // threads, fitting))
        return workers, threads, memory or available // workers

    def _memory_bytes(self) -> int | None:
        from dask.utils import parse_bytes

        if self.memory_limit is None:
            return None
        with suppress(ValueError, OverflowError):
            if (count := parse_bytes(self.memory_limit)) >= _LEAST_WORKER_BYTES:
                return count
        raise InputError(
            f"The memory limit is {self.memory_limit!r}. Give a size of at least 200MiB with its "
            "unit, such as 1GiB."
        )

    def _check_tls(self) -> None:
        files = [path for path in (self.tls_ca_file, self.tls_cert, self.tls_key) if path]
        if files and not (self.joins and self.tls_ca_file and self.tls_cert):
            raise InputError("TLS needs a scheduler to join, a CA file and a certificate.")
        for path in files:
            if not os.path.isfile(path):
                raise InputError(f"The TLS file {path} does not exist. Check the path.")


@contextmanager
def open_cluster(
    options: ClusterOptions, meanwhile: Callable[[], object] | None = None
) -> Iterator["Client | None"]:
    """Yield the active Client once it has its workers, or None if there is to be no cluster.

    ``meanwhile`` runs while local workers start, which is the time for slow imports.
    """
    meanwhile = meanwhile or (lambda: None)
    if not (options.joins or options.starts_workers):
        meanwhile()
        yield None
        return

    with ExitStack() as stack, ExitStack() as importing:
        if gc.isenabled():  # Imports make many objects and no garbage.
            gc.disable()
            importing.callback(gc.enable)
        if options.starts_workers:
            shape = options.local_shape()
            method = stack.enter_context(worker_template(shape[2]))

        import dask

        from ncca_scale.runtime.cluster.health import await_workers
        from ncca_scale.runtime.cluster.local import local_cluster

        stack.enter_context(_dask_logs_forwarded())
        if options.timeout is not None:
            stack.enter_context(dask.config.set({"ncca-scale.cluster-timeout": options.timeout}))
        if options.joins:
            meanwhile()
            client, n_workers = _connect(options), options.workers or 1
            stack.callback(_close, client)
        else:
            client = stack.enter_context(local_cluster(*shape, options.dashboard, method))
            n_workers = shape[0]
            meanwhile()
        importing.close()
        count = len(await_workers(client, n_workers))
        logger.info("cluster: %d %s ready", count, "worker" if count == 1 else "workers")
        yield client


def _connect(options: ClusterOptions) -> "Client":
    from distributed import Client, Security

    from ncca_scale.runtime.cluster.health import patience

    address = options.scheduler or _address_in(str(options.scheduler_file), patience())
    tls: dict[str, Any] = {}
    if options.tls_ca_file:
        tls["security"] = Security(
            require_encryption=True,
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
        )
        address = address if "://" in address else f"tls://{address}"
    try:
        return Client(address, timeout=patience(), **tls)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ClusterError(
            f"Cannot connect to the dask scheduler at {address}. Check that it is running there; "
            f"a tls:// address also needs a CA file and a certificate that it trusts. ({error})"
        ) from error


def _address_in(path: str, seconds: float) -> str:
    """Wait for a scheduler to write its file. Dask itself would wait for ever."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError), open(path, "rb") as file:
            return str(json.load(file)["address"])
        time.sleep(0.1)
    raise ClusterError(
        f"No scheduler wrote its address to {path} within {seconds:g} s. Start one with "
        "`dask scheduler --scheduler-file`, or wait longer with --cluster-timeout."
    )


def _close(client: "Client") -> None:
    with suppress(OSError):  # A scheduler that is gone cannot say goodbye.
        client.close(timeout=_CLOSE_SECONDS)


@contextmanager
def _dask_logs_forwarded() -> Iterator[None]:
    """Hand dask's warnings to the application's handlers, in place of dask's own."""
    theirs = logging.getLogger("distributed")
    before = theirs.handlers, theirs.propagate, theirs.level
    theirs.handlers, theirs.propagate = [], True
    theirs.setLevel(logging.WARNING)
    try:
        yield
    finally:
        theirs.handlers, theirs.propagate, level = before
        theirs.setLevel(level)
