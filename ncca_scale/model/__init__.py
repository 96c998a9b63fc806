"""Private: a fitted model as plain arrays and JSON, in memory or in a store."""

from ncca_scale.model.arrays import Arrays, MemoryArrays
from ncca_scale.model.folder import (
    FORMAT_VERSION,
    Model,
    check_destination,
    check_unchanged,
    keep,
    read_info,
    read_model,
    write_model,
)

__all__ = [
    "FORMAT_VERSION",
    "Arrays",
    "MemoryArrays",
    "Model",
    "check_destination",
    "check_unchanged",
    "keep",
    "read_info",
    "read_model",
    "write_model",
]
