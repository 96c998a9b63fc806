"""Paths and fsspec URLs behind one set of functions. A path is literal, never a pattern.

Credentials come from each process's environment or fsspec configuration. They are never an
argument, so they cannot reach a task, a log or a model.
"""

import errno
import glob
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from ncca_scale.errors import InputError, NCCAError, StorageError, require
from ncca_scale.storage.faults import is_from_store
from ncca_scale.storage.redaction import USER_INFO, redact

PathLike = str | os.PathLike[str]

_S3 = ("s3://", "s3a://")
_LARGE_BYTES = 2**22
_PART_BYTES = 8 * 2**20


def locate(path: PathLike) -> str:
    """Return a URL or absolute path that means the same in every process."""
    text = os.fspath(path)
    if text.startswith("file://"):
        text = re.sub(r"^file://(localhost(?=/))?", "", text)
        # Such a URL is percent-encoded, but fsspec, and those who follow it, write it plainly.
        folder = os.path.dirname(text)
        if not (os.path.lexists(text) or ("%" in folder and os.path.isdir(folder))):
            text = unquote(text)
    if is_s3(text) and USER_INFO.search(text):
        raise InputError(
            f"{redact(text)} has credentials in it, which would reach logs and models. Put them "
            "in the environment or in the store's own configuration."
        )
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def is_local(url: str) -> bool:
    return "://" not in url


def is_s3(url: str) -> bool:
    return url.startswith(_S3)


def resolved(url: str) -> str:
    """Return a form in which a path starts with another if, and only if, it is inside that one."""
    if is_local(url):
        url = os.path.normcase(os.path.realpath(url)).replace(os.sep, "/")
    return url.rstrip("/") + "/"


def filesystem(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the filesystem of ``url`` and the path on it."""
    # Other processes write to the same folders, so a cached listing would be stale.
    options = {} if is_local(url) else {"use_listings_cache": False}
    if is_s3(url):
        require("s3fs", "s3", "An s3:// URL")
        from ncca_scale.storage.s3 import PatientS3

        # With more than one stream, each read would first ask for the object's size.
        return PatientS3(max_concurrency=1, **options), url.partition("://")[2].rstrip("/")
    try:
        return fsspec.core.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        raise InputError(redact(f"Cannot open {url}: {error}. Check the URL's scheme.")) from error


def exists(url: str) -> bool:
    if is_local(url):
        return os.path.lexists(url)
    fs, path = filesystem(url)
    with _reaching(url):
        return bool(fs.exists(path))


def occupied(url: str) -> bool:
    """Like `exists`, but on an object store the markers that stand for folders do not count."""
    return exists(url) and (is_local(url) or not all(name.endswith("/") for name in files(url)))


def children(url: str) -> list[str]:
    """Return the sorted names in a folder; none if it is absent or a file."""
    try:
        if is_local(url):
            return sorted(os.listdir(url))
        fs, path = filesystem(url)
        with _reaching(url):
            found = [name.rstrip("/") for name in fs.ls(path, detail=False)]
        return sorted(name.rsplit("/", 1)[-1] for name in found if name != path)
    except (FileNotFoundError, NotADirectoryError):
        return []


def files(url: str) -> dict[str, dict[str, Any]]:
    """Return the details of each file under ``url``, by what its URL adds: "" for a lone file."""
    fs, path = filesystem(url)
    with _reaching(url):
        return {name[len(path) :]: info for name, info in fs.find(path, detail=True).items()}


def make_folder(url: str) -> str:
    if is_local(url):
        with explained(url):
            os.makedirs(url, exist_ok=True)
    return url


def remove(url: str) -> None:
    """Delete a file or a folder, if it is there. Callers pass only what they wrote."""
    with suppress(FileNotFoundError):
        if not is_local(url):
            remove_files(url, files(url))
        elif os.path.isdir(url) and not os.path.islink(url):
            _unlink_large(url)
            shutil.rmtree(url, ignore_errors=True)
        else:
            os.unlink(url)


def _unlink_large(folder: str) -> None:
    """Freeing a file's pages takes a core's time, and meanwhile the job waits."""
    with suppress(OSError, RuntimeError):  # While Python exits, no thread can start.
        paths = (f"{top}/{name}" for top, _, names in os.walk(folder) for name in names)
        if len(large := [path for path in paths if os.lstat(path).st_size > _LARGE_BYTES]) > 1:
            with ThreadPoolExecutor(4) as pool:
                pool.map(os.unlink, large)


def remove_files(url: str, names: Collection[str]) -> None:
    """Delete some of `files`. In bulk, fsspec would expand patterns and drop a closing slash."""
    fs, path = filesystem(url)
    singly = {name for name in names if glob.has_magic(path + name) or name.endswith("/")}
    with _reaching(url):
        if in_bulk := [path + name for name in names if name not in singly]:
            fs.rm(in_bulk)
        for name in singly:
            fs.rm_file(path + name)


def sync(url: str) -> None:
    """Put a local file or folder on the disk, so that after a power cut nothing is ahead of it."""
    if is_local(url) and os.name == "posix":
        inside = (f"{top}/{name}" for top, below, names in os.walk(url) for name in below + names)
        for path in (*inside, url, os.path.dirname(url)):
            with explained(url):
                _fsync(path)


def _fsync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some network disks cannot sync a folder.
            raise
    finally:
        os.close(descriptor)


def discard(url: str) -> None:
    """Remove scratch while a job unwinds, without hiding the reason why it does."""
    with suppress(OSError):
        for _ in range(3):  # A cancelled task may add a file just as its folder is emptied.
            remove(url)
            if not exists(url):
                return


@contextmanager
def _reaching(url: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        refused = isinstance(error, PermissionError | ConnectionError) and not is_local(url)
        if not (refused or is_from_store(error)):
            raise
        message = f"Cannot reach {url}: {error}. Check the endpoint and the credentials."
        raise StorageError(redact(message)) from error


@contextmanager
def explained(url: str) -> Iterator[None]:
    """Turn an operating-system error while writing ``url`` into one that names the fix."""
    try:
        with _reaching(url):
            yield
    except (NCCAError, InterruptedError):
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            fix = "The disk is full: free some space or choose another folder, and run again."
        else:
            fix = "Check that the folder exists and is writable for the driver and every worker."
        message = f"Cannot write {url}: {error.strerror or error}. {fix}"
        raise StorageError(redact(message)) from error


@contextmanager
def create(
    url: str, confirm: Callable[[], object] = lambda: None, durable: bool = False
) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all, unless ``confirm`` raises.

    The folder must exist: a task that outlives its job cannot bring the workspace back.
    """
    confirm()
    with explained(url):
        if is_local(url):
            folder, name = os.path.split(url)
            partial = f"{folder}/.{name}.{uuid.uuid4().hex[:8]}.partial"
            try:
                with ExitStack() as until_renamed:
                    # It is made before it is locked: ext4 flushes a file that "wb" found there.
                    with open(partial, "wb") as file:
                        until_renamed.enter_context(_in_use(partial))
                        yield file
                    if durable:
                        sync(partial)
                    confirm()  # Here only: some other filesystems list a file while it is written.
                    os.replace(partial, url)
                if durable:
                    sync(url)
            except BaseException:
                remove(partial)
                raise
        else:
            with _upload(url) as file:
                yield file


def prepare_output(url: str) -> None:
    """Make a file's folder, and remove what killed runs of `create` left of that file."""
    folder, name = os.path.split(url)
    make_folder(folder)
    partial = re.compile(rf"\.{re.escape(name)}\.[0-9a-f]{{8}}\.partial")
    with suppress(OSError):  # A folder may be writable and not readable.
        for left in filter(partial.fullmatch, children(folder)) if is_local(url) else ():
            with suppress(OSError):
                _remove_unused(f"{folder}/{left}")


def _remove_unused(path: str) -> None:
    if os.name != "posix":  # Windows refuses to remove a file that is open.
        os.unlink(path)
        return
    with open(path, "r+b") as file:
        if try_flock(file):
            os.unlink(path)


@contextmanager
def _in_use(path: str) -> Iterator[None]:
    if os.name != "posix":
        yield
        return
    with open(path, "ab") as file:
        try_flock(file)
        yield


def try_flock(file: IO[bytes]) -> bool:
    """Take a POSIX lock that lasts until the file is closed, if it is free and the disk has any."""
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextmanager
def _upload(url: str) -> Iterator[IO[bytes]]:
    fs, path = filesystem(url)
    if fs.async_impl and not is_s3(url):
        # Some drivers, such as Azure's, commit whatever a file holds when it is closed or dropped.
        with tempfile.TemporaryDirectory() as folder:
            with open(f"{folder}/whole", "wb") as file:
                yield file
            fs.put_file(file.name, path)
        return
    # S3 shows nothing before the close in any case; deferring costs two more requests.
    on_close = is_s3(url)
    upload = fs.open(path, "wb", autocommit=on_close, block_size=_PART_BYTES)
    try:
        yield upload
        upload.close()
    except BaseException:
        try:
            upload.discard()
        finally:
            if on_close:
                upload.closed = True  # Or its finalizer would try to commit.
        raise
    if not on_close:
        upload.commit()


def read_bytes(url: str, start: int | None = None, stop: int | None = None) -> bytes:
    fs, path = filesystem(url)
    with _reaching(url):
        return bytes(fs.cat_file(path, start=start, end=stop))


def write_json(url: str, content: Any, durable: bool = False) -> None:
    with create(url, durable=durable) as file:
        file.write(json.dumps(content, indent=1, default=_plain).encode())


def read_json(url: str) -> Any:
    return json.loads(read_bytes(url))


def _plain(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()
