"""Private: embeddings written as zarr, .npy, NetCDF, Parquet or CSV, whole or not at all."""

from ncca_scale.outputs.blocks import column_names
from ncca_scale.outputs.destination import check_output
from ncca_scale.outputs.embedding import check_table, write_embedding, write_table
from ncca_scale.outputs.obsm import write_obsm

__all__ = [
    "check_output",
    "check_table",
    "column_names",
    "write_embedding",
    "write_obsm",
    "write_table",
]
