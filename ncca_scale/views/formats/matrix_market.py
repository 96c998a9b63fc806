"""Matrix Market files, alone or with the barcodes and features of a 10x Genomics folder."""

import io
import posixpath
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import IO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, real_dtype, table_shape
from ncca_scale.views.context import Context
from ncca_scale.views.formats.folders import tenx_triples
from ncca_scale.views.formats.members import check_no_member
from ncca_scale.views.formats.single_cell import GENES, chosen_features
from ncca_scale.views.formats.text_lines import read_lines, unpacked_file
from ncca_scale.views.limits import MAX_LINE_CHARACTERS
from ncca_scale.views.locations import Location, is_folder
from ncca_scale.views.reshaping import Entries, sparse_from_entries
from ncca_scale.views.staging import as_ids, stage
from ncca_scale.views.table import PIECE_BYTES

_ONE_A_LINE = bytes.maketrans(b" \t\rDd", b"\n\n\nee")  # Fortran writes 1D-3.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_MOST_COMMENTS = 100_000
_MOST_BYTES_FOR_NUMBER = 256
_NAMES_AT_ONCE = 2**16


@dataclass(frozen=True)
class _Header:
    dense: bool
    field: str
    mirror: int  # The factor of an entry's mirror image, where only one triangle is stored.
    shape: tuple[int, int]
    count: int


def read_view(location: Location, context: Context) -> View:
    whole = is_folder(location.url)
    folder, file = (location.url, "") if whole else posixpath.split(location.url)
    names = storage.children(folder) if "matrix.mtx" in file or whole else []
    triples = [triple for triple in tenx_triples(names) if whole or triple[0] == file]
    if len(triples) > 1:
        matrices = listed([triple[0] for triple in triples], 10)
        raise InputError(f"{context.name} holds several matrices. Name one of {matrices}.")
    if triples:
        return _cells([f"{folder}/{name}" for name in triples[0]], location.member, context)
    check_no_member(context.name, location.member)
    with unpacked_file(location.url) as opened:
        header = _header(opened, context.name)
        view = sparse_from_entries(_entries(opened, header), header.shape, header.count, context)
    return replace(view, density=None, reader=_Dense(view)) if header.dense else view


@dataclass(frozen=True)
class _Dense:
    sparse: View

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return np.asarray(self.sparse.raw(start, stop).toarray())


def _cells(urls: list[str], member: str | None, context: Context) -> View:
    matrix, barcodes, features = urls
    with unpacked_file(matrix) as opened:
        header = _header(opened, context.name)
        n_cells, n_features = table_shape(context.name, header.shape[::-1])
        described = list(islice(_fields(features, context), n_features + 1))
        listing = islice(_fields(barcodes, context), n_cells + 1)
        runs = iter(lambda: [cells[0] for cells in islice(listing, _NAMES_AT_ONCE)], [])
        cells = stage(
            context, ((np.zeros((len(r), 1), bool), as_ids(r, context.name)) for r in runs)
        )
        if (len(described), cells.n_rows) != header.shape:
            raise InputError(
                f"The matrix of {context.name} has {n_features:,} features and {n_cells:,} cells, "
                "and the lists of features and barcodes beside it have other lengths. Check that "
                "the three files belong together, and that the lists have no header."
            )
        if features.removesuffix(".gz").endswith(".bed"):
            described = [["", f"{row[0]}:{row[1]}-{row[2]}", "Peaks"] for row in described]
        names = [row[min(1, len(row) - 1)] for row in described]
        kinds = [row[2] if len(row) > 2 else GENES for row in described]
        positions, columns = chosen_features(names, kinds, member, context.name)
        places = np.full(n_features, -1)
        places[positions] = np.arange(len(positions))

        def entries() -> Iterator[Entries]:
            for feature, cell, values in _entries(opened, header):
                kept = places[feature] >= 0
                yield cell[kept], places[feature[kept]], values[kept]

        view = sparse_from_entries(entries(), (n_cells, len(positions)), header.count, context)
    return replace(view, ids=cells.ids, columns=columns)


def _fields(url: str, context: Context) -> Iterator[list[str]]:
    name = f"{posixpath.basename(url)} of {context.name}"
    lines = read_lines(url, name, context.options.encoding, context.warn)
    return ([cell.strip(' "\n') for cell in line.split("\t")] for line in lines if line.strip())


def _header(file: IO[bytes], name: str) -> _Header:
    banner = file.readline(1024).decode(errors="replace").lower().split()
    if (
        len(banner) != 5
        or banner[1] != "matrix"
        or banner[2] not in ("coordinate", "array")
        or banner[3] not in ("real", "double", "integer", "unsigned-integer", "pattern", "complex")
        or banner[4] not in _MIRRORS
    ):
        raise ValueError(f"its first line, {' '.join(banner)!r}, describes no matrix")
    if banner[3] == "complex":
        real_dtype(name, complex)
    lines = (file.readline(PIECE_BYTES // 128) for _ in range(_MOST_COMMENTS))
    sizes = next((line for line in lines if line.strip()[:1] not in (b"", b"%")), b"").split()
    dense, mirror = banner[2] == "array", _MIRRORS[banner[4]]
    if len(sizes) != 3 - dense or not all(map(bytes.isdigit, sizes)):
        raise ValueError("it has no line with the size of its matrix")
    rows, columns, count = int(sizes[0]), int(sizes[1]), int(sizes[-1])
    if mirror and rows != columns:
        raise ValueError("it is called symmetric, and is not square")
    if dense:
        count = rows * (rows + mirror) // 2 if mirror else rows * columns
    return _Header(dense, banner[3], mirror, (rows, columns), count)


def _entries(file: IO[bytes], header: _Header) -> Iterator[Entries]:
    width, done = 1 if header.dense else 3 - (header.field == "pattern"), 0
    for numbers in _numbers(file):
        if len(numbers) % width or done + len(numbers) // width > header.count:
            raise ValueError(f"it does not hold the {header.count:,} entries that it announces")
        table = numbers.reshape(-1, width)
        values = np.ones(len(table)) if header.field == "pattern" else table[:, -1]
        if header.dense:
            rows, columns = _dense_places(np.arange(done, done + len(table)), header)
        else:
            places = table[:, :2]
            if not ((places >= 1) & (places <= header.shape) & (places == np.floor(places))).all():
                raise ValueError("it has an index outside its shape")
            rows, columns = places.T.astype(np.int64) - 1
        if header.field not in ("real", "double") and (np.abs(values) < 2**24).all():
            values = values.astype(np.float32)
        done += len(table)
        yield rows, columns, values
        if header.mirror:
            off = rows != columns
            yield columns[off], rows[off], header.mirror * values[off]
    if done < header.count:
        raise EOFError(f"it ends after {done:,} of its {header.count:,} entries")


def _dense_places(numbers: np.ndarray, header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """An array is stored column by column; a symmetric one, from the diagonal down."""
    size = header.shape[0]
    if not header.mirror:
        return numbers % size, numbers // size
    below = int(header.mirror < 0)
    starts = np.append(0, np.cumsum(size - below - np.arange(size - 1)))
    columns = np.searchsorted(starts, numbers, "right") - 1
    return numbers - starts[columns] + columns + below, columns


def _numbers(file: IO[bytes]) -> Iterator[np.ndarray]:
    """Yield the numbers of runs of whole lines."""
    spare = PIECE_BYTES
    while text := file.read(PIECE_BYTES // 2) + file.readline(MAX_LINE_CHARACTERS):
        numbers = csv.read_csv(
            io.BytesIO(b"0\n" + text.translate(_ONE_A_LINE)),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 3, column_names=["number"]),
            csv.ParseOptions(delimiter="\1", quote_char=False),
            csv.ConvertOptions(column_types={"number": pa.float64()}, null_values=["NA"]),
        )[0].to_numpy()[1:]
        spare += _MOST_BYTES_FOR_NUMBER * len(numbers) - len(text)
        if spare < 0:
            raise ValueError("it is mostly blank")
        yield numbers
