"""Paths to inputs: a file or a store, and perhaps ``::name`` for an array inside it."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ncca_scale import storage
from ncca_scale.errors import InputError, MissingInputError

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


@dataclass(frozen=True)
class Location:
    url: str
    member: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "url", slashed(self.url))

    @classmethod
    def parse(cls, path: storage.PathLike) -> "Location":
        text = os.fspath(path)
        head, separator, member = text.rpartition("::")
        # fsspec chains URLs with the same mark, and an IPv6 host has it in brackets.
        if not separator or "://" in member or ("]" in member and "[" not in member):
            return cls(storage.locate(text))
        if storage.is_local(text) and os.path.exists(text):
            return cls(storage.locate(text))
        return cls(storage.locate(head), member.strip("/") or None)

    @property
    def label(self) -> str:
        """The path as messages show it: relative if it is nearby, and without credentials."""
        shown = storage.redact(self.url).removeprefix(slashed(os.getcwd()) + "/")
        return f"{shown}::{self.member}" if self.member else shown

    def matches(self) -> list[str]:
        """Return what a pattern matches, in natural order. A path that exists is no pattern."""
        if not glob.has_magic(self.url) or is_web(self.url) or storage.exists(self.url):
            return []
        if storage.is_local(self.url):
            # The folders that exist are literal, whatever characters they have in their names.
            top = self.top()
            found = glob.glob(glob.escape(top) + self.url[len(top) :], recursive=True)
        else:
            fs, path = storage.filesystem(self.url)
            prefix = self.url.removesuffix(path)
            found = [prefix + name for name in fs.glob(path)]
        return sorted({slashed(url).rstrip("/") for url in found}, key=natural)

    def top(self) -> str:
        """Return the folder above a pattern's first wildcard."""
        if storage.is_local(self.url):
            return slashed(next(str(each) for each in Path(self.url).parents if each.is_dir()))
        return re.split(r"/[^/]*[*?[]", self.url)[0]

    def check_exists(self, name: str) -> None:
        url, local = self.url, storage.is_local(self.url)
        if os.path.exists(url) if local else storage.exists(url) or is_folder(url):
            if local and not os.path.isfile(url) and not os.path.isdir(url):
                raise InputError(f"{name} is a pipe or a device. Save its content to a file first.")
        elif not self.matches():
            problem = "matches no file" if "*" in url else "does not exist"
            raise MissingInputError(f"{name} {problem}. Check the path.")


def slashed(url: str) -> str:
    """Return a local path with "/" between its parts, as URLs have. Windows takes either."""
    return url.replace(os.sep, "/") if storage.is_local(url) else url


def natural(name: str) -> str:
    """Return a key by which part 2 comes before part 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def is_web(url: str) -> bool:
    """Whether ``url`` is on a plain web server, which cannot be relied on to list a folder."""
    return url.startswith(("http://", "https://"))


def is_zarr(url: str) -> bool:
    signed = is_web(url) and "?" in url  # Whatever is added to its query finds the same file.
    return not signed and any(storage.exists(f"{url}/{mark}") for mark in ZARR_MARKS)


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def open_file(url: str) -> IO[bytes]:
    if storage.is_local(url):
        return open(url, "rb")
    fs, path = storage.filesystem(url)
    return fs.open(path, "rb", block_size=2**22)


def is_folder(url: str) -> bool:
    if storage.is_local(url):
        return os.path.isdir(url)
    if is_web(url):
        return is_zarr(url)
    fs, path = storage.filesystem(url)
    return bool(fs.isdir(path))
