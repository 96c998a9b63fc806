"""Folders that appear whole, and replace nothing but this program's own."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from ncca_scale import storage
from ncca_scale.errors import OutputExistsError
from ncca_scale.storage.claims import abandoned, claim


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
    """Yield a new folder beside ``url``, on the same disk or store; remove what is left of it."""
    parent, name = os.path.split(url)
    sibling = f"{parent}/.{name}.{uuid.uuid4().hex[:8]}.partial"
    with ExitStack() as held:
        try:
            claim(sibling, held)
            yield sibling
        finally:
            _clear(sibling, url)


@contextmanager
def publishing(url: str, overwrite: bool, is_ours: Callable[[str], bool]) -> Iterator[str]:
    """Yield a folder to fill, which becomes ``url`` on success.

    An object store has no rename. There a first output is written in place, and a replacement is
    copied over once it is complete; so the file that makes it readable has to be at its top level.
    """
    parent, name = os.path.split(url)
    if storage.is_local(url):
        for left in abandoned(parent, f".{name}."):
            if left.rsplit(".", 2)[0] == f"{parent}/.{name}":
                _clear(left, url)
    if not check_replaceable(url, overwrite, is_ours) and not storage.is_local(url):
        try:
            yield url
        except BaseException:
            storage.discard(url)
            raise
        return
    with hidden_sibling(url) as sibling:
        yield storage.make_folder(f"{sibling}/new")
        # Again, because something else may have appeared there during the work.
        replaces = check_replaceable(url, overwrite, is_ours)
        with storage.explained(url):
            if not storage.is_local(url):
                _copy_over(f"{sibling}/new", url)
                return
            if replaces:
                os.rename(url, f"{sibling}/old")
            os.rename(f"{sibling}/new", url)


def _clear(sibling: str, url: str) -> None:
    """Remove a sibling, first putting back the earlier output if it stopped between two renames."""
    if storage.is_local(url) and os.path.lexists(f"{sibling}/old") and not os.path.lexists(url):
        os.rename(f"{sibling}/old", url)
    storage.discard(sibling)


def _copy_over(source: str, url: str) -> None:
    """Top-level files go first and come last, so that a reader never opens a mixture."""
    fs, new = storage.filesystem(source)
    target = storage.filesystem(url)[1]
    before, after = ([path[len(root) :] for path in fs.find(root)] for root in (target, new))
    for name in before:
        if name.count("/") == 1:
            fs.rm_file(target + name)
    storage.remove(url)
    for top in (False, True):
        if names := [name for name in after if (name.count("/") == 1) == top]:
            fs.copy([new + name for name in names], [target + name for name in names])
