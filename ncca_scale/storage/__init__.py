"""Private: paths, blocks, the exchange, publishing and locks. Nothing here knows of dask."""

from ncca_scale.storage.paths import (  # noqa: F401
    PathLike,
    children,
    create,
    discard,
    exists,
    explained,
    files,
    filesystem,
    is_local,
    locate,
    make_folder,
    read_bytes,
    read_json,
    redact,
    remove,
    remove_files,
    resolved,
    sync,
    write_json,
)
