"""Scratch folders that say whose they are, so that those of a killed job can be cleared away."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

from ncca_scale import storage
from ncca_scale.storage.locks import can_lock, locked

_FORMAT = "ncca-scale workspace"


def claim(url: str, held: ExitStack, resumable: bool = False) -> bool:
    """Create and lock a folder, unless a running job holds it. Not every store has locks."""
    storage.make_folder(url)
    if not _lock(url, held):
        return False
    marker = {"format": _FORMAT, "version": 1, "host": socket.gethostname(), "resumable": resumable}
    storage.write_json(f"{url}/workspace.json", marker)
    return True


def abandoned(
    parent: str, prefix: str | tuple[str, ...], *, resumable_too: bool = False
) -> Iterator[str]:
    """Yield, locked, the claimed folders in ``parent`` whose jobs have died."""
    try:
        names = [name for name in storage.children(parent) if name.startswith(prefix)]
    except OSError:
        return
    for name in names:
        url = f"{parent}/{name}"
        with ExitStack() as held, suppress(OSError, ValueError):
            if _is_disposable(url, resumable_too) and _lock(url, held):
                yield url


def _is_disposable(url: str, resumable_too: bool) -> bool:
    marker: Any = storage.read_json(f"{url}/workspace.json")
    if not isinstance(marker, dict) or marker.get("format") != _FORMAT:
        return False
    # A shared disk may not show another machine's locks.
    locks_seen = marker.get("host") == socket.gethostname() and can_lock(url)
    return resumable_too or (locks_seen and not marker.get("resumable"))


def _lock(url: str, held: ExitStack) -> bool:
    return not can_lock(url) or held.enter_context(locked(url))
