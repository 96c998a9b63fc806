"""What an inbox holds: inputs that are embedded whole, and zarr arrays that may grow."""

import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import TypeVar

import numpy as np
import xxhash

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.jobs.batch.listing import ZARR_METADATA, Files, list_files
from ncca_scale.jobs.batch.unfinished import cut_short
from ncca_scale.views import ReadOptions, arrays_read, is_dataset
from ncca_scale.views.checks import real_dtype
from ncca_scale.views.context import Context
from ncca_scale.views.dimensions import sample_axis
from ncca_scale.views.formats.folders import tenx_triples
from ncca_scale.views.formats.zarr_store import ZarrNode
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.table import PIECE_BYTES

T = TypeVar("T", bound="Input")
Span = list[int] | None  # [start, stop), or None for all of an input.
_IF_MEANT = "(if that is the data, pass --allow-fill)"
_BESIDE = "../"  # How the name begins of a file that is read with the input, but is not in it.
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+)(?:[./]\d+)*")


@dataclass(frozen=True)
class Reader:
    """How the model will read a batch. ``sample_dim`` is where its own rows were, in a field."""

    view: str
    options: ReadOptions
    sample_dim: str | None

    def has_rows_first(self, array: ZarrNode) -> bool:
        name = f"view {self.view}"
        if self.options.transposes(name):
            return False
        context = Context(name, self.options, str, lambda _: None, sample_dim=self.sample_dim)
        names = array.dimensions()
        return not names or sample_axis(names, context) == 0


@dataclass(frozen=True, eq=False)
class Input:
    """A file or a folder that is one batch, as it was when it was listed."""

    name: str
    url: str
    member: str | None
    files: Files
    reader: Reader

    @property
    def source(self) -> str:
        return f"{self.url}::{self.member}" if self.member else self.url

    @property
    def n_rows(self) -> int | None:
        """The rows so far, if the input can grow."""
        return None

    def identified(self) -> "Input":
        """Return a `GrowingArray` if this is one, which only its metadata can tell."""
        node = ZarrNode(self.url, self.member or "")
        grows = self._is_array(self.member) and self.reader.has_rows_first(node)
        return self._as(GrowingArray if grows else Input)

    def listed_again(self) -> "Input":
        beside = (name for name in self.files if name.startswith(_BESIDE))
        others = {name: f for name in beside for f in list_files(self.files[name].url).values()}
        return replace(self, files=list_files(self.url) | others).identified()

    def files_of(self, span: Span) -> Files:
        return self.files

    def digest(self, span: Span) -> str:
        """A digest of the content, which touching or copying leaves alone. Ledgers store it."""
        digest = xxhash.xxh3_128()
        for name, file in self.files.items():
            digest.update(json.dumps([name, file.size, None]).encode())
            with open_file(file.url) as opened:
                while piece := opened.read(PIECE_BYTES):
                    digest.update(piece)
        return digest.hexdigest()

    def checksum_digest(self) -> str | None:
        """What the ledgers of version 0.1.0 have for `digest` on an object store."""
        if self.n_rows is not None or not all(file.checksum for file in self.files.values()):
            return None
        listed = (json.dumps([name, file.size, file.checksum]) for name, file in self.files.items())
        return xxhash.xxh3_128_hexdigest("".join(listed).encode())

    def unfinished(self, span: Span, allow_fill: bool) -> str | None:
        """Return why the batch looks half written, if it does."""
        if "" not in self.files and self.url.endswith(".zarr") and not _is_store(self.files):
            return "it has no zarr metadata"
        if _is_store(self.files):
            if not any(self._is_array(path) for path in _nodes(self.files)):
                return "it holds no array"
            gaps = () if allow_fill else (array.absent_chunks(None) for array in self._arrays())
            return next(filter(None, gaps), None)
        return next(filter(None, map(cut_short, self.files.values())), None)

    def _arrays(self) -> Iterator["GrowingArray"]:
        """Yield the arrays that will be read. Others, such as a null, may rightly lack chunks."""
        try:
            paths = arrays_read(self.source, self.reader.options)
        except InputError:
            return  # Opening it will say what is wrong.
        for url in (f"{self.url}/{path}".rstrip("/") for path in paths):
            part = replace(self, url=url, member=None, files=list_files(url))
            for path in filter(part._is_array, _nodes(part.files)):
                # A mask that hides nothing is all fill values.
                if path.rpartition("/")[2] != "mask":
                    yield replace(part, member=path)._as(GrowingArray)

    def _is_array(self, path: str | None) -> bool:
        prefix = f"{path}/" if path else ""
        if metadata := self.files.get(f"{prefix}zarr.json"):
            with suppress(FileNotFoundError, ValueError, KeyError, TypeError):  # Opening will say.
                return bool(storage.read_json(metadata.url)["node_type"] == "array")
        return f"{prefix}.zarray" in self.files

    def _as(self, kind: type[T]) -> T:
        return kind(self.name, self.url, self.member, self.files, self.reader)


@dataclass(frozen=True, eq=False)
class GrowingArray(Input):
    """A zarr array. Each range of rows that is appended to it is a batch."""

    @property
    def n_rows(self) -> int:
        return self._layout[0][0]

    def files_of(self, span: Span) -> Files:
        chunks = (self._bands.get(band, {}) for band in self._bands_of(span))
        return {name: file for band in chunks for name, file in band.items()}

    def digest(self, span: Span) -> str:
        """A digest of the values, because appending rewrites the chunk that the rows end in."""
        start, stop = span or [0, self.n_rows]
        stop = min(stop, self.n_rows)
        with self._node.open() as array:
            dtype, rest = real_dtype(self.name, array.dtype).newbyteorder("<"), array.shape[1:]
            digest = xxhash.xxh3_128(json.dumps([dtype.str, *rest]).encode())
            band_bytes = max(1, array.chunks[0] * math.prod(rest) * dtype.itemsize)
            step = array.chunks[0] * max(1, PIECE_BYTES // band_bytes)
            for first in range(start - start % step, stop, step):
                rows = array[max(first, start) : min(first + step, stop)]
                digest.update(np.ascontiguousarray(rows, dtype).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()

    def unfinished(self, span: Span, allow_fill: bool) -> str | None:
        """Zarr records a new shape before it writes the rows, and reads the gap as fill values."""
        if allow_fill:
            return None
        if (gap := self.absent_chunks(span)) or (span and span[1] < self.n_rows):
            return gap
        with self._node.open() as array:
            last, fill = np.asarray(array[-1]), array.fill_value or 0
        if last.dtype.kind in "biuf" and np.isclose(last, fill, 0, 0, equal_nan=True).all():
            return f"its last row holds only the fill value {fill} {_IF_MEANT}"
        return None

    def absent_chunks(self, span: Span) -> str | None:
        shape, grid = self._layout
        counts = [-(-size // max(1, chunk)) for size, chunk in zip(shape, grid, strict=True)]
        absent = math.prod(counts[1:]) * len(self._bands_of(span)) - len(self.files_of(span))
        return f"it lacks {absent:,} of its chunks {_IF_MEANT}" if absent > 0 else None

    @property
    def _node(self) -> ZarrNode:
        return ZarrNode(self.url, self.member or "")

    @cached_property
    def _layout(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        with self._node.open() as array:
            return array.shape or (1,), array.shards or array.chunks or (1,)

    @cached_property
    def _bands(self) -> dict[int, Files]:
        """The chunk files, by their place along the rows."""
        prefix = f"{self.member}/" if self.member else ""
        bands: dict[int, Files] = defaultdict(dict)
        for name, file in self.files.items():
            if name.startswith(prefix) and (key := _CHUNK_KEY.fullmatch(name[len(prefix) :])):
                bands[int(key[1])][name] = file
        return bands

    def _bands_of(self, span: Span) -> range:
        start, stop = span or [0, self.n_rows]
        height = max(1, self._layout[1][0])
        return range(start // height, -(-min(stop, self.n_rows) // height))


def find_inputs(inbox: Location, member: str | None, pattern: str, reader: Reader) -> list[Input]:
    """Return the files and stores in a folder and its subfolders, or the one that ``inbox`` is."""
    files = list_files(inbox.url)
    member = inbox.member or member
    if files and _is_one_input(inbox.url, files):
        return [Input(os.path.basename(inbox.url), inbox.url, member, files, reader)]
    return [
        Input(name, f"{inbox.url}/{name}", member, own, reader)
        for name, own in _split(files, "")
        if fnmatchcase(name, pattern)
    ]


def _split(files: Files, prefix: str) -> Iterator[tuple[str, Files]]:
    children: dict[str, Files] = defaultdict(dict)
    for path, file in files.items():
        child, _, rest = path.partition("/")
        children[child][rest] = file
    for matrix, *lists in tenx_triples(files):
        for name in lists:
            children[matrix][_BESIDE + name] = files[name]
            children.pop(name, None)
    for child, own in children.items():
        if _is_one_input(child, own):
            yield prefix + child, own
        else:
            yield from _split(own, f"{prefix}{child}/")


def _is_one_input(name: str, files: Files) -> bool:
    if triples := tenx_triples(files):  # With a prefix, the next sample may arrive beside them.
        return len(triples) == 1 and triples[0][0].startswith("matrix.")
    return "" in files or is_dataset(files) or name.endswith(".zarr")


def _is_store(files: Files) -> bool:
    return any(name in files for name in ZARR_METADATA)


def _nodes(files: Files) -> list[str]:
    parts = (name.rpartition("/") for name in files)
    return [folder for folder, _, name in parts if name in ZARR_METADATA]
