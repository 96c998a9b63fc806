"""Telling a store's faults from those of its content, and waiting for the ones that pass."""

import errno
import logging
import math
import os
import random
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from ncca_scale.errors import InputError, StorageError
from ncca_scale.storage.redaction import redact

T = TypeVar("T")

TIMEOUT_VARIABLE = "NCCA_SCALE_STORE_TIMEOUT"
_LONGEST_PAUSE = 8.0
# Their errors for an unreachable store or for absent credentials are not OSErrors.
_STORE_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "azure", "gcsfs", "google")
_PASSING_ERRNOS = {
    *(errno.EIO, errno.EBUSY, errno.EAGAIN, errno.ESTALE, errno.EMFILE, errno.ENFILE),
    *(errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENOTCONN),
    getattr(errno, "EREMOTEIO", errno.EIO),
}


class PassingFault(StorageError):
    """A fault that may end by itself, and that nothing has waited for yet."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that led to it: a parser may blame the content for any of them."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def is_from_store(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in _STORE_LIBRARIES


def fault_behind(error: BaseException, what: str) -> StorageError | None:
    """Return the error to raise if it was the store that failed while ``what`` was read."""
    for cause in causes(error):
        if isinstance(cause, StorageError):
            return type(cause)(*cause.args)
        if isinstance(cause, FileNotFoundError | PermissionError):
            return None
        passing = isinstance(cause, ConnectionError | TimeoutError) or is_from_store(cause)
        if passing or (isinstance(cause, OSError) and cause.errno in _PASSING_ERRNOS):
            fix = "The store is at fault, not the content: check it, and run again."
            return PassingFault(redact(f"Cannot read {what}: {cause}. {fix}"))
    return None


class Patience:
    """Pauses that grow, from one operation's first failure until the store's timeout."""

    def __init__(self) -> None:
        self._failures = 0
        self._deadline = 0.0

    def pause_after(self, problem: str) -> float | None:
        """Return the seconds to wait before the next attempt, or None if there is to be none."""
        first, self._failures = not self._failures, self._failures + 1
        if first:
            self._deadline = time.monotonic() + store_timeout()
        if (left := self._deadline - time.monotonic()) <= 0:
            return None
        if first:
            logging.getLogger("ncca_scale").warning("Trying again for %.0f s: %s", left, problem)
        # Uneven, so that the workers do not all come back at once.
        pause = min(_LONGEST_PAUSE, 0.25 * 2 ** min(self._failures, 9)) * random.uniform(0.5, 1)
        return min(left, pause)


def patiently(function: Callable[[], T]) -> T:
    """Return ``function()``, calling it again while it raises `PassingFault`."""
    patience = Patience()
    while True:
        try:
            return function()
        except PassingFault as fault:
            if (pause := patience.pause_after(str(fault))) is None:
                raise StorageError(*fault.args) from fault
        time.sleep(pause)


def store_timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE) or "60"
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{TIMEOUT_VARIABLE} is {text!r}. Give a number of seconds, such as 60.")
