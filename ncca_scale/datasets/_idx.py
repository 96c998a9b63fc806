"""MNIST's IDX files."""

import gzip
import zlib
from functools import lru_cache

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import InputError, MissingInputError

_UNSIGNED_BYTES = b"\0\0\x08"


@lru_cache(maxsize=1)
def read_digits(folder: str, part: str, job: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the images and labels of ``part`` (train or t10k), read once for each ``job``."""
    images = _read(folder, f"{part}-images", 3)
    labels = _read(folder, f"{part}-labels", 1)
    if len(images) != len(labels):
        raise InputError(
            f"The {part} files hold {len(images)} images but {len(labels)} labels. "
            "Download them again."
        )
    return images, labels


def _read(folder: str, stem: str, ndim: int) -> np.ndarray:
    names = [f"{stem}{mark}idx{ndim}-ubyte{end}" for mark in "-." for end in (".gz", "")]
    url = next((f"{folder}/{name}" for name in names if storage.exists(f"{folder}/{name}")), None)
    if url is None:
        raise MissingInputError(
            f"{storage.redact(folder)} has no {names[0]}. Give the folder of MNIST's four files."
        )
    raw = storage.read_bytes(url)
    try:
        raw = gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw
        if raw[:4] != _UNSIGNED_BYTES + bytes([ndim]):
            raise ValueError("wrong magic number")
        shape = np.frombuffer(raw, ">u4", ndim, offset=4)
        return np.frombuffer(raw, np.uint8, offset=4 + 4 * ndim).reshape(shape)
    except (ValueError, EOFError, OSError, zlib.error) as error:
        raise InputError(
            f"{storage.redact(url)} is not a whole IDX file ({error}). Download it again."
        ) from error
