"""Arrow's files and streams, Feather among them, staged one record batch at a time."""

import struct
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from ncca_scale.views.base import View
from ncca_scale.views.checks import check_whole
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.limits import MAX_HEADER_BYTES
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.objects.arrow import stream_labels, stream_view

_DICTIONARY, _RECORDS = 2, 3  # Kinds of message.
_FIX = "Write it in smaller record batches, such as with write_feather(..., chunksize=65536)."


def read_view(location: Location, context: Context) -> View:
    return stream_view(_tables(location.url, context.name), location.member, context)


def open_labels(location: Location, context: Context) -> Labels:
    return stream_labels(_tables(location.url, context.name), location.member, context)


def _tables(url: str, name: str) -> Iterator[pa.Table]:
    with open_file(url) as file:
        magic, size = file.read(4), file.seek(0, 2)
        if magic == b"FEA1":
            from pyarrow import feather

            check_whole(name, size, "Save it as Feather version 2.")
            file.seek(0)
            yield feather.read_table(file, use_threads=False)
            return
        for unpacked in _file_sizes(file, size) if magic == b"ARRO" else _stream_sizes(file, size):
            check_whole(f"A record batch of {name}", unpacked, _FIX)
        file.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False)
        if magic == b"ARRO":
            reader = pa.ipc.open_file(file, options=options)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(file, options=options)
        for batch in batches:
            batch.validate(full=True)
            yield pa.Table.from_batches([batch])


# pyarrow tells a batch's size only after unpacking it, so it is read from the flatbuffers here.


def _file_sizes(file: IO[bytes], size: int) -> Iterator[int]:
    (length,) = struct.unpack("<i", _bytes(file, size - 10, 4))
    footer = _bytes(file, size - 10 - length, length)
    for blocks in (_field(footer, _follow(footer, 0), index) for index in (2, 3)):
        for offset, *_ in _structs(footer, blocks, "<qqq"):
            yield _message(file, offset)[0]


def _stream_sizes(file: IO[bytes], size: int) -> Iterator[int]:
    offset = 0
    while offset < size and _bytes(file, offset + 4, 4) != bytes(4):
        unpacked, offset = _message(file, offset)
        yield unpacked


def _message(file: IO[bytes], offset: int) -> tuple[int, int]:
    """Return the size of a message's unpacked body, and where the next message begins."""
    offset += 4 * (_bytes(file, offset, 4) == b"\xff" * 4)
    (length,) = struct.unpack("<i", _bytes(file, offset, 4))
    data, body = _bytes(file, offset + 4, length), offset + 4 + length
    kind, header, stored = (_field(data, _follow(data, 0), index) for index in (1, 2, 3))
    size = struct.unpack_from("<Q", data, stored)[0] if stored else 0
    if data[kind] not in (_DICTIONARY, _RECORDS):
        return size, body + size
    batch = _follow(data, header)
    batch = _follow(data, _field(data, batch, 1)) if data[kind] == _DICTIONARY else batch
    if not _field(data, batch, 3):
        return size, body + size
    buffers = _structs(data, _field(data, batch, 2), "<qq")  # Each begins with its unpacked size.
    sizes = (max(n, *struct.unpack("<q", _bytes(file, body + at, 8))) for at, n in buffers if n)
    return sum(sizes), body + size


def _bytes(file: IO[bytes], offset: int, count: int) -> bytes:
    if offset < 0 or not 0 <= count <= MAX_HEADER_BYTES:
        raise ValueError("its metadata is damaged")
    file.seek(offset)
    return file.read(count)


def _follow(data: bytes, at: int) -> int:
    return at + int(struct.unpack_from("<I", data, at)[0])


def _field(data: bytes, table: int, index: int) -> int:
    """Return where a table's field is; 0 if it is absent."""
    slots = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * index >= struct.unpack_from("<H", data, slots)[0]:
        return 0
    (offset,) = struct.unpack_from("<H", data, slots + 4 + 2 * index)
    return int(offset and table + offset)


def _structs(data: bytes, field: int, layout: str) -> Iterator[tuple[int, ...]]:
    start = field and _follow(data, field) + 4
    count = field and struct.unpack_from("<I", data, start - 4)[0]
    return struct.iter_unpack(layout, data[start : start + count * struct.calcsize(layout)])
