"""Private: paths, blocks, the exchange, publishing and locks. Nothing here knows of tasks."""

from ncca_scale.storage.faults import fault_behind, patiently  # noqa: F401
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
    is_s3,
    locate,
    make_folder,
    occupied,
    prepare_output,
    read_bytes,
    read_json,
    remove,
    remove_files,
    resolved,
    sync,
    write_json,
)
from ncca_scale.storage.redaction import redact  # noqa: F401
