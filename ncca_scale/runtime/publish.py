"""Folders that appear whole, and replace nothing but this program's own."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ncca_scale.errors import OutputExistsError
from ncca_scale.runtime import storage


def check_replaceable(url: str, overwrite: bool, is_ours: Callable[[str], bool]) -> bool:
    """Return whether ``url`` holds an earlier output; raise if it may not be written."""
    empty_folder = os.path.isdir(url) and not os.listdir(url)
    if empty_folder or not storage.exists(url):
        return False
    shown = storage.redact(url)
    if not overwrite:
        raise OutputExistsError(
            f"{shown} exists. Choose another path, or pass --overwrite (overwrite=True)."
        )
    try:
        ours = is_ours(url)
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise OutputExistsError(
            f"{shown} is not an output of this kind written by ncca-scale, so it is never "
            "replaced. Choose another path, or remove it yourself."
        )
    return True


@contextmanager
def hidden_sibling(url: str) -> Iterator[str]:
    """Yield a new local folder beside ``url``, on the same disk; remove what is left of it."""
    parent, name = os.path.split(url)
    sibling = storage.make_folder(f"{parent}/.{name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield sibling
    finally:
        storage.remove(sibling)


@contextmanager
def publishing(url: str, overwrite: bool, is_ours: Callable[[str], bool]) -> Iterator[str]:
    """Yield a folder to fill, which becomes ``url`` on success.

    An object store has no rename, so there the folder is ``url`` itself, removed on failure.
    """
    replaces = check_replaceable(url, overwrite, is_ours)
    if not storage.is_local(url):
        storage.remove(url)
        try:
            yield url
        except BaseException:
            storage.remove(url)
            raise
        return
    with hidden_sibling(url) as sibling:
        yield storage.make_folder(f"{sibling}/new")
        with storage.explained(url):
            if replaces:
                os.rename(url, f"{sibling}/old")
            os.rename(f"{sibling}/new", url)
