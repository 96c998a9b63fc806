"""The files under a path, with what tells whether each has changed."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import xxhash

from ncca_scale import storage

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_TABLE_LOGS = ("_delta_log", ".hoodie", "_versions")  # They say which files still count.
_TEMPORARY = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "~", "_$folder$")
_CHECKSUM_KEYS = ("ETag", "etag", "md5Hash", "crc32c")
_TIME_KEYS = ("LastModified", "last_modified", "mtime", "created")


@dataclass(frozen=True)
class File:
    """``changed`` is in seconds since 1970. Only object stores offer a ``checksum``.

    That changes whenever the content does, but also with an upload's parts and its encryption.
    """

    url: str
    size: int
    changed: float
    checksum: str | None = None


Files = dict[str, File]  # By path below the listed one; a lone file is "".


def is_ignored(name: str) -> bool:
    """Whether a name marks a hidden file, or one that its writer will rename when it is done."""
    if name in (*ZARR_METADATA, *_TABLE_LOGS):
        return False
    return name.startswith((".", "_", "~$")) or name.lower().endswith(_TEMPORARY)


def list_files(url: str) -> Files:
    found = _local(url) if storage.is_local(url) else _remote(url)
    return dict(sorted(found, key=lambda item: item[0]))


def stamp_of(files: Files) -> str:
    """A digest of sizes and times: while it stays the same, so does the content."""
    listed = [[name, file.size, file.checksum or file.changed] for name, file in files.items()]
    return xxhash.xxh3_128_hexdigest(json.dumps(listed).encode())


def _local(url: str, below: str = "") -> Iterator[tuple[str, File]]:
    with suppress(FileNotFoundError):  # A writer may rename it at any moment.
        if os.path.isdir(url) and os.access(url, os.R_OK | os.X_OK):
            for name in os.listdir(url):
                if not is_ignored(name):
                    yield from _local(f"{url}/{name}", f"{below}/{name}" if below else name)
        elif os.path.isfile(url) or os.path.isdir(url):  # Reading a closed folder will say why.
            status = os.stat(url)
            # Copying tools set mtime back, but nothing can set ctime back.
            changed = status.st_ctime if os.name == "posix" else status.st_mtime
            yield below, File(url, status.st_size, changed)


def _remote(url: str) -> Iterator[tuple[str, File]]:
    for key, info in storage.files(url).items():
        name = key.lstrip("/")
        if key.endswith("/") or any(map(is_ignored, name.split("/"))):
            continue
        checksum = next((str(info[k]) for k in _CHECKSUM_KEYS if info.get(k)), None)
        changed = next((_seconds(info[k]) for k in _TIME_KEYS if info.get(k)), 0.0)
        yield name, File(f"{url}/{name}" if name else url, info["size"], changed, checksum)


def _seconds(moment: Any) -> float:
    return moment.timestamp() if isinstance(moment, datetime) else float(moment)
