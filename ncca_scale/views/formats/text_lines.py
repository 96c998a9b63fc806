"""Text files as lines, whatever their encoding, line ending and compression."""

import codecs
import importlib
import io
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.views.checks import is_pickle, pickle_refused, warn_now
from ncca_scale.views.limits import MAX_BLANK_CHARACTERS, MAX_BLANK_LINES, MAX_LINE_CHARACTERS
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.table import reading

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ"}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_BLANK_START = ' \t\n\v\f\xa0\ufeff\x1e,;|"#'
_BLANK = re.compile(r'[\s\ufeff,;|"]*+(# |#?$)')
_LEGACY = "cp1252"
_FIX = "Name its encoding with --encoding (ReadOptions.encoding), or save it as UTF-8."


def read_text(path: storage.PathLike, encoding: str | None = None) -> str:
    """Return a text file's content, with every line ending made ``\\n``."""
    location = Location(storage.locate(path))
    with reading(location.label):
        location.check_exists(location.label)
        return "".join(read_lines(location.url, location.label, encoding, warn_now))


@contextmanager
def unpacked_file(url: str) -> Iterator[IO[bytes]]:
    with ExitStack() as held:
        file = held.enter_context(open_file(url))
        for module, magic in _COMPRESSIONS.items():
            if re.match(magic, _peek(file)):
                file = held.enter_context(importlib.import_module(module).open(file))
        yield file


def first_bytes(url: str) -> bytes:
    with unpacked_file(url) as file:
        return _peek(file)


def read_lines(
    url: str, name: str, encoding: str | None, warn: Callable[[str], None]
) -> Generator[str, None, None]:
    """Yield a file's lines. A byte-order mark overrules ``encoding``."""
    with unpacked_file(url) as file:
        head = _peek(file)
        if is_pickle(head):
            raise pickle_refused(name)
        known = _encoding_of(head, encoding)
        text = io.TextIOWrapper(file, known or "utf-8", "surrogateescape")
        number, warned, blanks, blank_size, size = 0, False, 0, 0, 0
        try:
            while line := text.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                size += len(line)
                _check_line(line, number, name)
                if line[0] in _BLANK_START and _BLANK.match(line):
                    blanks, blank_size = blanks + 1, blank_size + len(line)
                    if blanks > MAX_BLANK_LINES + 4 * (
                        number - blanks
                    ) or blank_size > MAX_BLANK_CHARACTERS + 4 * (size - blank_size):
                        raise InputError(
                            f"{name} is nearly all empty lines or comments, up to line {number:,}. "
                            f"The limit is {MAX_BLANK_LINES:,} such lines, of "
                            f"{MAX_BLANK_CHARACTERS:,} characters in all. Remove them."
                        )
                if not line.isascii():
                    if found := _UNDECODED.search(line):
                        if known:
                            raise InputError(f"{name} is not {known} at line {number}. {_FIX}")
                        line = _as_legacy(line, number, name)
                        if not warned:
                            near = line[max(0, found.start() - 15) : found.start() + 15].strip()
                            warn(
                                f"{name} is not UTF-8, and was read as Windows-1252: line "
                                f"{number} has {near!r}. If that is wrong: {_FIX}"
                            )
                        warned = True
                    line = line.lstrip("\ufeff")
                yield line.removesuffix("\x1a")  # The end-of-file mark of DOS.
        except UnicodeError as error:
            raise InputError(f"{name} is not {known} after line {number}. {_FIX}") from error


def _peek(file: IO[bytes]) -> bytes:
    head = file.read(4096)
    file.seek(0)
    return head


def _encoding_of(head: bytes, encoding_option: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if encoding_option is None or codecs.lookup(encoding_option).name == "utf-16":
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
            return "utf-16-le" if odd > even else "utf-16-be"
    return encoding_option


def _check_line(line: str, number: int, name: str) -> None:
    if "\0" in line:
        raise InputError(
            f"{name} has binary data at line {number}, so it is damaged or in a format that "
            "ncca-scale does not read. Save it as zarr, .npy, HDF5, Parquet or CSV."
        )
    if len(line) > MAX_LINE_CHARACTERS:
        raise InputError(
            f"Line {number} of {name} is longer than the limit of {MAX_LINE_CHARACTERS:,} "
            "characters. Check that it has one sample in each line, or use a binary format."
        )


def _as_legacy(line: str, number: int, name: str) -> str:
    try:
        return _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode(_LEGACY), line)
    except UnicodeError:
        raise InputError(
            f"{name} is neither UTF-8 nor Windows-1252 at line {number}. {_FIX}"
        ) from None
