"""Paths to inputs: a file or a store, and perhaps ``::name`` for an array inside it."""

import os
from dataclasses import dataclass
from typing import IO, Any

from ncca_scale import storage
from ncca_scale.errors import InputError, MissingInputError


@dataclass(frozen=True)
class Location:
    url: str
    member: str | None = None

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
        shown = storage.redact(self.url).removeprefix(os.getcwd() + os.sep)
        return f"{shown}::{self.member}" if self.member else shown

    def check_exists(self, name: str) -> None:
        local = storage.is_local(self.url)
        if not (os.path.exists(self.url) if local else storage.exists(self.url)):
            raise MissingInputError(f"{name} does not exist. Check the path.")
        if local and not os.path.isfile(self.url) and not os.path.isdir(self.url):
            raise InputError(f"{name} is a pipe or a device. Save its content to a file first.")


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
    fs, path = storage.filesystem(url)
    return bool(fs.isdir(path))
