"""Private: paths, blocks, the exchange, publishing and locks. Nothing here knows of dask."""

from ncca_scale.storage.paths import (
    PathLike,
    children,
    create,
    discard,
    exists,
    explained,
    filesystem,
    is_local,
    locate,
    make_folder,
    read_bytes,
    read_json,
    redact,
    remove,
    write_json,
)

__all__ = [
    "PathLike",
    "children",
    "create",
    "discard",
    "exists",
    "explained",
    "filesystem",
    "is_local",
    "locate",
    "make_folder",
    "read_bytes",
    "read_json",
    "redact",
    "remove",
    "write_json",
]
