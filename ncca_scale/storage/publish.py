"""Folders that appear whole, which `create` cannot do, and replace only this program's own."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from ncca_scale import storage
from ncca_scale.errors import OutputExistsError, StorageError
from ncca_scale.storage.claims import abandoned, claim
from ncca_scale.storage.locks import committing

UNFINISHED = ".ncca-scale-unfinished"
"""On an object store, how the folder inside an output begins that holds its next version."""
LOCK = f"{UNFINISHED}.lock"
"""Inside an output, what its writers take turns on."""


def check_replaceable(url: str, overwrite: bool, is_ours: Callable[[str], bool]) -> bool:
    """Return whether ``url`` holds an earlier output; raise if it may not be written."""
    empty_folder = os.path.isdir(url) and not os.listdir(url)
    if empty_folder or not storage.occupied(url):
        return False
    try:
        ours = is_ours(url)
    except StorageError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        is_unfinished = any(name.startswith(UNFINISHED) for name in storage.children(url))
        if is_unfinished and isinstance(error, FileNotFoundError):
            return False  # What a killed run left.
        ours = False
    shown = storage.redact(url)
    if not overwrite:
        raise OutputExistsError(
            f"{shown} exists. Choose another path, or pass --overwrite (overwrite=True)."
        )
    if not ours:
        raise OutputExistsError(
            f"{shown} is not an output of this kind written by ncca-scale, so it is never "
            "replaced. Choose another path, or remove it yourself."
        )
    return True


@contextmanager
def publishing(url: str, overwrite: bool, is_ours: Callable[[str], bool]) -> Iterator[str]:
    """Yield a hidden folder to fill, which becomes ``url`` on success."""
    local, token = storage.is_local(url), uuid.uuid4().hex[:8]
    clear_abandoned(url)
    check_replaceable(url, overwrite, is_ours)
    hidden = hidden_beside(url, f"{token}.partial") if local else f"{url}/{UNFINISHED}.{token}"
    with ExitStack() as held:
        try:
            claim(hidden, held)
            yield storage.make_folder(f"{hidden}/new")
            lock = hidden_beside(url, "lock") if local else f"{url}/{LOCK}"
            confirm = held.enter_context(committing(lock, url))
            # Again, because something else may have appeared there during the work.
            replaces = check_replaceable(url, overwrite, is_ours)
            if not storage.exists(f"{hidden}/workspace.json"):
                raise overtaken(url)
            confirm()
            if local:
                with storage.explained(url):
                    if replaces:
                        storage.sync(f"{hidden}/new")
                        os.rename(url, f"{hidden}/old")
                    move(f"{hidden}/new", url)
        except BaseException:
            _clear(hidden, url)
            raise
        if not local:  # If this fails, the hidden folder stays, to tell the next run whose it is.
            move(f"{hidden}/new", url)
        storage.discard(hidden)


def clear_abandoned(url: str) -> None:
    """Remove the hidden folders that killed runs of `publishing` left beside a local output."""
    parent, name = os.path.split(url)
    for left in abandoned(parent, f".{name}.") if storage.is_local(url) else ():
        if os.path.basename(left).rsplit(".", 2)[0] == f".{name}":
            _clear(left, url)


def hidden_beside(url: str, suffix: str) -> str:
    parent, name = os.path.split(url)
    return f"{parent}/.{name}.{suffix}"


def overtaken(url: str) -> StorageError:
    return StorageError(
        f"Another job wrote {storage.redact(url)} meanwhile, and its result was kept. Run again to "
        "replace it, or choose another path."
    )


def move(source: str, url: str) -> None:
    """Put a file or a folder at ``url``, so that a reader never opens a part or a mixture.

    An object store has no rename, so there it is copied, its JSON metadata last. An earlier version
    stays readable until then, unless the two have other names in common.
    """
    with storage.explained(url):
        if storage.is_local(url):
            os.rename(source, url)
            return
        new = storage.files(source).keys()
        spared = f"{source}/", f"{url}/{LOCK}/"
        old = {name for name in storage.files(url) if not (url + name).startswith(spared)}
        metadata = sorted((name for name in new if name.endswith(".json")), key=len, reverse=True)
        if old & (new - set(metadata)):
            storage.remove_files(url, [name for name in old if name.endswith(".json")])
        (fs, origin), target = storage.filesystem(source), storage.filesystem(url)[1]
        for names in (sorted(new - set(metadata)), *([name] for name in metadata)):
            fs.copy([origin + name for name in names], [target + name for name in names])
        storage.remove_files(url, old - new)


def _clear(hidden: str, url: str) -> None:
    """Remove a hidden folder. If it stopped between two renames, put the earlier output back."""
    if storage.is_local(url) and os.path.lexists(f"{hidden}/old") and not os.path.lexists(url):
        os.rename(f"{hidden}/old", url)
    storage.discard(hidden)
