"""Private: embeddings written as zarr, .npy, Parquet or CSV, whole or not at all."""

from ncca_scale.outputs.blocks import column_names
from ncca_scale.outputs.destination import check_output
from ncca_scale.outputs.embedding import write_embedding
from ncca_scale.outputs.obsm import write_obsm

__all__ = ["check_output", "column_names", "write_embedding", "write_obsm"]
