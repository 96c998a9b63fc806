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
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import xxhash

from ncca_scale import storage
from ncca_scale.errors import MissingInputError, ModelError, OutputExistsError, StorageError
from ncca_scale.model.arrays import Arrays, Contents, MemoryArrays, embedding_part, size_of
from ncca_scale.model.zarr_arrays import StoredArrays, damaged, write_arrays
from ncca_scale.runtime.job import Job
from ncca_scale.storage.claims import claim
from ncca_scale.storage.locks import committing
from ncca_scale.storage.publish import (
    LOCK,
    check_replaceable,
    clear_abandoned,
    overtaken,
    publishing,
)
from ncca_scale.storage.workspace import MODEL_PREFIX

T = TypeVar("T")

FORMAT = "ncca-scale model"
FORMAT_VERSION = 3
IN_MEMORY_BYTES = 2**26
_MANIFEST = "model.json"
_DATA = re.compile(r"data-[0-9a-f]{16}")


@dataclass(frozen=True, eq=False)
class Model:
    info: dict[str, Any]
    arrays: Arrays
    source: tuple[str, str] | None = None
    """The URL and the id of the stored model that this one is, or was made from by updates."""
    _made: dict[str, tuple[str, Any]] = field(default_factory=dict, repr=False)

    def is_from(self, path: storage.PathLike) -> bool:
        return _is_at(self.source, storage.locate(path))

    def once(self, name: str, make: Callable[[], T], version: str = "") -> T:
        """Return something derived from the model, made again only when ``version`` changes."""
        if name not in self._made or self._made[name][0] != version:
            self._made[name] = version, make()
        return self._made[name][1]  # type: ignore[no-any-return]


def check_destination(path: storage.PathLike, overwrite: bool) -> bool:
    """Return whether ``path`` holds a model that will be replaced; raise if it may not be."""
    url = storage.locate(path)
    names = storage.children(url)
    if names and all(name == LOCK or _DATA.fullmatch(name) for name in names):
        return True  # What an unfinished job has put on an object store.
    return check_replaceable(url, overwrite, _is_model)


def check_unchanged(path: storage.PathLike, source: tuple[str, str] | None) -> None:
    """Raise if an update of the model ``source`` would replace a later model in its folder."""
    url = storage.locate(path)
    if source is None or not _is_at(source, url):
        return
    if (manifest := _manifest_if_sound(url)) and manifest["info"]["id"] != source[1]:
        raise OutputExistsError(
            f"Another job replaced {storage.redact(url)} after this one loaded it, so nothing was "
            "written. Load it again and repeat the update, or choose another path."
        )


def write_model(
    job: Job,
    path: storage.PathLike,
    info: dict[str, Any],
    contents: Contents,
    overwrite: bool,
    source: tuple[str, str] | None = None,
) -> Model:
    """Write a model, and return it as it is stored. ``source`` is for `check_unchanged`.

    ``info`` is read last, so it may record the time that this takes.
    """
    url = storage.locate(path)
    clear_abandoned(url)
    if check_destination(url, overwrite) or not storage.is_local(url):
        return _replace(job, url, info, contents, overwrite, source)
    storage.make_folder(os.path.dirname(url))
    with publishing(url, False, _is_model) as folder:
        manifest = _write_data(job, folder, _data_name(), info, contents)
        storage.write_json(f"{folder}/{_MANIFEST}", manifest)
        model = _opened(folder, manifest)
        if _MANIFEST in storage.children(url):
            raise OutputExistsError(f"Another job wrote {url} meanwhile. Choose another path.")
    if isinstance(model.arrays, MemoryArrays):
        return replace(model, source=(url, info["id"]))
    return _opened(url, manifest)


def read_model(path: storage.PathLike) -> Model:
    """Open a model. A small one is read and verified now; a large one's pages as they are used."""
    url = storage.locate(path)
    manifest = _read_manifest(url)
    while True:
        try:
            return _opened(url, manifest)
        except ModelError:  # A writer may have replaced it since the manifest was read.
            if (latest := _read_manifest(url))["data"] == manifest["data"]:
                raise
            manifest = latest


def _opened(url: str, manifest: Any) -> Model:
    arrays = StoredArrays(f"{url}/{manifest['data']}", manifest["arrays"])
    arrays.check_complete()
    small = size_of(embedding_part(arrays.contents)) <= IN_MEMORY_BYTES
    info = manifest["info"]
    return Model(info, MemoryArrays.of(arrays.contents) if small else arrays, (url, info["id"]))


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
    url = f"{storage.locate(parent or tempfile.gettempdir())}/{MODEL_PREFIX}{uuid.uuid4().hex}"
    held = ExitStack()
    try:
        claim(url, held)
        arrays = StoredArrays(url, write_arrays(job, url, contents))
    except BaseException:
        _remove_own(url, held, os.getpid())
        raise
    weakref.finalize(arrays, _remove_own, url, held, os.getpid())
    return arrays


def _remove_own(url: str, held: ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must not take its parent's model with it.
        with held:
            storage.discard(url)


def _replace(
    job: Job,
    url: str,
    info: dict[str, Any],
    contents: Contents,
    overwrite: bool,
    source: tuple[str, str] | None,
) -> Model:
    """Data folders are removed only under the lock, so one that is whole there stays whole.

    Those that were there at the start go: a killed job's, and any that a slower job is filling.
    """
    outdated, data = {*filter(_DATA.fullmatch, storage.children(url))}, _data_name()
    replaced, is_committed = _data_in_use(url), False
    try:
        manifest = _write_data(job, url, data, info, contents)
        if outdated:
            storage.sync(f"{url}/{data}")
        with committing(f"{url}/{LOCK}", url) as confirm:
            check_destination(url, overwrite)
            check_unchanged(url, source)
            model = _opened(url, manifest)
            outdated |= _data_in_use(url)
            confirm()
            is_committed = True  # From here on, the manifest may name the new folder.
            storage.prepare_output(f"{url}/{_MANIFEST}")
            storage.write_json(f"{url}/{_MANIFEST}", manifest, durable=bool(outdated))
            for name in outdated:
                storage.remove(f"{url}/{name}")
        return model
    except BaseException as error:
        if not is_committed:
            storage.discard(f"{url}/{data}")
            if isinstance(error, ModelError | StorageError) and _data_in_use(url) != replaced:
                raise overtaken(url) from error
        raise


def _is_at(source: tuple[str, str] | None, url: str) -> bool:
    return source is not None and storage.resolved(source[0]) == storage.resolved(url)


def _data_name() -> str:
    return f"data-{uuid.uuid4().hex[:16]}"


def _write_data(job: Job, url: str, data: str, info: dict[str, Any], contents: Contents) -> Any:
    """Write the arrays, and return their manifest."""
    with job.stage("save"):
        specs = write_arrays(job, f"{url}/{data}", contents)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "info": info,
        "data": data,
        "arrays": specs,
    }
    manifest = json.loads(json.dumps(manifest, default=lambda value: value.tolist()))
    return manifest | {"digest": _digest(manifest)}


def _data_in_use(url: str) -> set[str]:
    manifest = _manifest_if_sound(url)
    return {manifest["data"]} if manifest and _DATA.fullmatch(manifest["data"]) else set()


def _manifest_if_sound(url: str) -> Any:
    with suppress(ModelError, MissingInputError):
        return _read_manifest(url)


def _digest(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())


def _is_model(url: str) -> bool:
    return bool(storage.read_json(f"{url}/{_MANIFEST}")["format"] == FORMAT)
