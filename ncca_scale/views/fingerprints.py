"""Cheap digests of inputs, so that a resumed job never reuses the blocks of other data."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import xxhash

from ncca_scale import storage
from ncca_scale.views.base import View
from ncca_scale.views.locations import Location, is_path, is_web
from ncca_scale.views.objects.arrays import is_instance
from ncca_scale.views.options import ReadOptions
from ncca_scale.views.staging import batches_of, pack

_VERSION_KEYS = ("ETag", "etag", "md5Hash", "generation", "LastModified", "mtime", "created")


def stored_digest(location: Location, options: ReadOptions) -> str | None:
    entries = [entry for url in location.matches() or [location.url] for entry in _listing(url)]
    if not entries or any(version is None for *_, version in entries):
        return None
    described = repr((options, location, sorted(entries)))
    return xxhash.xxh3_128_hexdigest(described.encode(errors="replace"))


def content_digest(view: View, options: ReadOptions) -> str:
    described = repr((options, view.n_rows, view.n_columns, view.dtype, view.columns, view.dims))
    digest = xxhash.xxh3_128(described.encode())
    for rows, ids in batches_of(view):
        for array in pack(rows, ids).values():
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def stored_at(source: Any) -> Location | None:
    """Return the file or store that ``source`` names or is backed by, if there is one."""
    if is_path(source):
        return Location.parse(source)
    if is_instance(source, "zarr", "Array", "Group"):
        from ncca_scale.views.formats.zarr_store import ZarrNode

        node = ZarrNode.of(source)
        if isinstance(node.store, str):
            return Location(node.store, node.path or None)
    return None


def _listing(url: str) -> Iterator[tuple[str, Any, Any]]:
    if not storage.is_local(url):
        fs, path = storage.filesystem(url)
        for name, info in ({} if is_web(url) else fs.find(path, detail=True)).items():
            version = [str(info[key]) for key in _VERSION_KEYS if info.get(key)]
            yield name, info.get("size"), version or None
        return
    for file in [url] if os.path.isfile(url) else _walked(url):
        try:
            status = os.stat(file)
        except FileNotFoundError:
            continue
        yield file, status.st_size, (status.st_mtime_ns, status.st_ctime_ns)


def _walked(folder: str) -> Iterator[str]:
    seen = set()
    for top, below, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(top)) in seen:
            below.clear()
        else:
            seen.add(real)
            below.sort()
            yield from (f"{top}/{name}" for name in names)
