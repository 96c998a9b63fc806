"""One process at a time, with nothing to clear by hand when that process is killed."""

import errno
import os
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout

from ncca_scale import storage
from ncca_scale.errors import StorageError
from ncca_scale.storage.paths import try_flock

_BEATS = 10  # Renewals within one lease.
_POLL_SECONDS = 0.02

Confirm = Callable[[], None]
"""Raises if a lock has been lost."""


def lease_seconds() -> float:
    import dask.config

    return float(dask.config.get("ncca-scale.lease-seconds", 30))


def can_lock(folder: str) -> bool:
    """Object stores have no locks, and nor have some Lustre and NFS mounts."""
    if not storage.is_local(folder) or os.name != "posix":
        return storage.is_local(folder)
    import fcntl

    # Asked here, because filelock would fall back on a file that outlives a killed process.
    with storage.explained(folder), tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


@contextmanager
def locked(folder: str) -> Iterator[bool]:
    """Yield whether this process has the folder's lock, which ends when the process does."""
    lock = FileLock(f"{folder}/lock", timeout=0)
    with storage.explained(folder), suppress(Timeout):
        lock.acquire()
    try:
        yield lock.is_locked
    finally:
        lock.release()


@contextmanager
def holding(folder: str) -> Iterator[Confirm | None]:
    """Hold a folder against other runs; or yield None if one of them is alive."""
    if can_lock(storage.make_folder(folder)):
        with locked(folder) as mine:
            yield (lambda: None) if mine else None
    else:
        with _leased(f"{folder}/lease") as confirm:
            yield confirm


@contextmanager
def committing(lock_url: str, output: str) -> Iterator[Confirm]:
    """Wait for a lock that writers of ``output`` hold briefly, and that leaves no file behind."""
    attempt = _lock_file if can_lock(os.path.dirname(lock_url)) else _leased
    deadline = time.monotonic() + 2 * lease_seconds()
    while time.monotonic() < deadline:
        with attempt(lock_url) as confirm:
            if confirm:
                yield confirm
                return
        time.sleep(_POLL_SECONDS)
    raise StorageError(
        f"Another job is still writing {storage.redact(output)}. Run again when it has ended."
    )


@contextmanager
def _lock_file(path: str) -> Iterator[Confirm | None]:
    if os.name != "posix":  # Where filelock removes its own file.
        lock = FileLock(path, timeout=0)
        with suppress(Timeout):
            lock.acquire()
        try:
            yield (lambda: None) if lock.is_locked else None
        finally:
            lock.release()
        return
    with storage.explained(path):
        file = open(path, "ab")  # noqa: SIM115
    with file:
        mine = False
        with suppress(FileNotFoundError):  # Its last holder may have removed what was opened.
            mine = try_flock(file) and os.path.samestat(os.fstat(file.fileno()), os.stat(path))
        try:
            yield (lambda: None) if mine else None
        finally:
            if mine:
                storage.remove(path)


@contextmanager
def _leased(folder: str) -> Iterator[Confirm | None]:
    lease = Lease(storage.make_folder(folder), lease_seconds())
    with storage.explained(folder):
        acquired = lease.acquire()
    try:
        yield lease.confirm if acquired else None
    finally:
        if acquired:
            lease.release()
            if storage.is_local(folder):
                with suppress(OSError):
                    os.rmdir(folder)


class Lease:
    """A lock where the system has none: the highest-numbered file, which its holder rewrites.

    A run takes over by creating the next number, which the store grants to only one of them.
    It judges the holder by watching the object, so no two clocks are ever compared.
    """

    def __init__(self, folder: str, seconds: float) -> None:
        self._folder, self._seconds = folder, seconds
        self._fs, self._path = storage.filesystem(folder)
        self._token = uuid.uuid4().hex
        self._number = 0
        self._stop = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> bool:
        """Wait until the holder shows life (False), or has left or been silent too long (True)."""
        first = seen = self._latest()
        deadline = time.monotonic() + self._seconds
        while seen is not None and time.monotonic() < deadline:
            time.sleep(self._seconds / _BEATS / 2)
            if (seen := self._latest()) not in (first, None):
                return False
        self._number = 1 + (seen[0] if seen else 0)
        try:
            self._fs.pipe_file(f"{self._path}/{self._number}", self._beat(), mode="create")
        except OSError as error:
            # Stores differ in how they refuse, and refuse the retry of a write whose reply was
            # lost. What counts is whose token is there.
            if not self._is_held():
                if self._latest() == seen and not isinstance(error, FileExistsError):
                    raise
                return False
        if not self._is_held():
            storage.remove(f"{self._folder}/{self._number}")
            return False
        for number in self._numbers():
            if number < self._number:
                storage.remove(f"{self._folder}/{number}")
        self._renewer.start()
        return True

    def confirm(self) -> None:
        if not self._is_held():
            raise StorageError(
                f"This run was silent for {self._seconds:g} s, so another took the outbox over, "
                "or the output, and will finish the work. If that recurs, raise the dask setting "
                "ncca-scale.lease-seconds."
            )

    def release(self) -> None:
        self._stop.set()
        self._renewer.join()
        with suppress(Exception):  # It then lapses by itself.
            if self._is_held():
                storage.remove(f"{self._folder}/{self._number}")

    def _renew(self) -> None:
        while not self._stop.wait(self._seconds / _BEATS):
            with suppress(Exception):  # The next beat may get through; `confirm` has the last word.
                if not self._is_held():
                    return
                with storage.create(f"{self._folder}/{self._number}") as file:
                    file.write(self._beat())

    def _beat(self) -> bytes:
        return f"{self._token} {time.monotonic_ns()}".encode()

    def _is_held(self) -> bool:
        latest = self._latest()
        return latest is not None and latest[1].startswith(self._token.encode())

    def _numbers(self) -> list[int]:
        return [int(name) for name in storage.children(self._folder) if name.isdecimal()]

    def _latest(self) -> tuple[int, bytes] | None:
        while numbers := self._numbers():
            with suppress(FileNotFoundError):
                return max(numbers), storage.read_bytes(f"{self._folder}/{max(numbers)}")
        return None
