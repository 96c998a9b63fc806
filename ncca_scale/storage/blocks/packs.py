"""Many blocks as the parts of one, so that a checkpoint is a single file for each worker."""

from collections.abc import Mapping, Sequence
from functools import cache

from ncca_scale.storage.blocks import is_on_store, open_block, open_parts, write_block
from ncca_scale.storage.blocks.base import in_parts

SUFFIX = ".pack"

Copy = tuple[str, int]
"""A pack's URL, and the number of a part."""


def pack(task: tuple[str, Sequence[str]]) -> None:
    url, members = task
    if members:
        write_block(url, in_parts(enumerate(map(open_block, members))))


def unpack(copies: Mapping[str, Copy]) -> None:
    """Write each block again, from its copy."""
    files = cache(open_block)  # A file's table is read once.
    for url, (packed, number) in copies.items():
        part = (
            files(packed).part(number) if is_on_store(packed) else open_parts([packed], number)[0]
        )
        write_block(url, part.items())
