"""A model's folder: ``model.json`` names the zarr group that holds its arrays.

The manifest is written last, and one file can be replaced atomically on every store. So a model is
replaced in one step, with no copy, and among the user's other files, which `publishing` cannot do.
"""

import json
import os
import re
import tempfile
import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import xxhash

from ncca_scale import storage
from ncca_scale.errors import MissingInputError, ModelError, OutputExistsError
from ncca_scale.model.arrays import Arrays, Contents, MemoryArrays, embedding_part, size_of
from ncca_scale.model.zarr_arrays import StoredArrays, damaged, write_arrays
from ncca_scale.runtime.job import Job
from ncca_scale.storage.publish import check_replaceable, publishing

T = TypeVar("T")

FORMAT = "ncca-scale model"
FORMAT_VERSION = 2
IN_MEMORY_BYTES = 2**26
_MANIFEST = "model.json"
_DATA = re.compile(r"data-[0-9a-f]{16}")


@dataclass(frozen=True, eq=False)
class Model:
    info: dict[str, Any]
    arrays: Arrays
    _made: dict[str, tuple[str, Any]] = field(default_factory=dict, repr=False)

    def once(self, name: str, make: Callable[[], T], version: str = "") -> T:
        """Return something derived from the model, made again only when ``version`` changes."""
        if name not in self._made or self._made[name][0] != version:
            self._made[name] = version, make()
        return self._made[name][1]  # type: ignore[no-any-return]


def check_destination(path: storage.PathLike, overwrite: bool) -> bool:
    """Return whether ``path`` holds a model that will be replaced; raise if it may not be."""
    url = storage.locate(path)
    names = storage.children(url)
    if names and all(map(_DATA.fullmatch, names)):  # What a killed job left on an object store.
        return True
    return check_replaceable(url, overwrite, _is_model)


def write_model(
    job: Job, path: storage.PathLike, info: dict[str, Any], contents: Contents, overwrite: bool
) -> None:
    """Write a model. ``info`` is read last, so it may record the time that this takes."""
    url = storage.locate(path)
    if check_destination(url, overwrite) or not storage.is_local(url):
        _write_into(job, url, info, contents)
    else:
        storage.make_folder(os.path.dirname(url))
        with publishing(url, False, _is_model) as folder:
            _write_into(job, folder, info, contents)
            if _MANIFEST in storage.children(url):
                raise OutputExistsError(f"Another job wrote {url} meanwhile. Choose another path.")


def read_model(path: storage.PathLike) -> Model:
    """Open a model. A small one is read and verified now; a large one's pages as they are used."""
    url = storage.locate(path)
    manifest = _read_manifest(url)
    arrays = StoredArrays(f"{url}/{manifest['data']}", manifest["arrays"])
    arrays.check_complete()
    small = size_of(embedding_part(arrays.contents)) <= IN_MEMORY_BYTES
    return Model(manifest["info"], MemoryArrays.of(arrays.contents) if small else arrays)


def read_info(path: storage.PathLike) -> dict[str, Any]:
    """Return a model's record, without looking at its arrays."""
    return dict(_read_manifest(storage.locate(path))["info"])


def _read_manifest(url: str) -> Any:
    shown = storage.redact(url)
    try:
        manifest = storage.read_json(f"{url}/{_MANIFEST}")
        if manifest["format"] != FORMAT:
            raise ValueError
        version = int(manifest["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        if storage.exists(url):
            raise ModelError(
                f"{shown} is not a model, or is a damaged one: it has no {_MANIFEST}. Give the "
                "folder that fit or save wrote."
            ) from None
        raise MissingInputError(f"There is no model at {shown}. Check the path.") from None
    except (ValueError, KeyError, TypeError):
        raise damaged(url, f"{_MANIFEST} cannot be read") from None
    if version > FORMAT_VERSION:
        raise ModelError(
            f"The model at {shown} has format version {version}, newer than this ncca-scale reads "
            f"({FORMAT_VERSION}). Upgrade ncca-scale."
        )
    if manifest.pop("digest", None) != _digest(manifest):
        raise damaged(url, f"{_MANIFEST} does not match its checksum")
    return manifest


def keep(
    job: Job, contents: Contents, parent: storage.PathLike | None, most: int | None = None
) -> Arrays:
    """Hold arrays in memory, or if they are large in a folder that lasts as long as the result."""
    if size_of(embedding_part(contents)) <= (IN_MEMORY_BYTES if most is None else most):
        return MemoryArrays.of(contents)
    url = f"{storage.locate(parent or tempfile.gettempdir())}/ncca-model-{uuid.uuid4().hex}"
    try:
        arrays = StoredArrays(url, write_arrays(job, url, contents))
    except BaseException:
        storage.discard(url)
        raise
    weakref.finalize(arrays, _remove_own, url, os.getpid())
    return arrays


def _remove_own(url: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must not take its parent's model with it.
        storage.remove(url)


def _write_into(job: Job, url: str, info: dict[str, Any], contents: Contents) -> None:
    outdated = list(filter(_DATA.fullmatch, storage.children(url)))
    data = f"data-{uuid.uuid4().hex[:16]}"
    try:
        with job.stage("save"):
            specs = write_arrays(job, f"{url}/{data}", contents)
        StoredArrays(f"{url}/{data}", specs).check_complete()
        if outdated:
            storage.sync(f"{url}/{data}")
    except BaseException:
        storage.discard(f"{url}/{data}")
        raise
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "info": info,
        "data": data,
        "arrays": specs,
    }
    manifest = json.loads(json.dumps(manifest, default=lambda value: value.tolist()))
    manifest["digest"] = _digest(manifest)
    storage.write_json(f"{url}/{_MANIFEST}", manifest, durable=bool(outdated))
    for name in outdated:
        storage.remove(f"{url}/{name}")


def _digest(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())


def _is_model(url: str) -> bool:
    return bool(storage.read_json(f"{url}/{_MANIFEST}")["format"] == FORMAT)
