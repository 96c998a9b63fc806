"""An embedding written into an AnnData."""

from typing import Any

import numpy as np

from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.views import AnnDataPart, is_instance


def write_obsm(
    model: Any,
    adata: Any,
    key: str = "X_ncca",
    *,
    view: str = "x",
    use: str = "X",
    overwrite: bool = False,
) -> None:
    """Embed the rows of an AnnData, and store the result in ``adata.obsm[key]``.

    Every row is embedded afresh, so the result is in the order of ``adata.obs`` even if the fit
    matched rows by id, left some out, or used other rows. No file is changed.

    Parameters
    ----------
    model : fitted estimator
    adata : anndata.AnnData
        In memory or backed.
    key : str
        Where in ``obsm`` to store the embedding.
    view : {"x", "y"}
        The view that ``adata`` holds.
    use : str
        The matrix to embed: ``"X"``, ``"raw/X"``, ``"layers/NAME"`` or ``"obsm/NAME"``.
    overwrite : bool
        Whether to replace an earlier ``obsm[key]``.
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise InputError(
            f"write_obsm needs an AnnData, not a {type(adata).__name__}. "
            "Open a file with anndata.read_h5ad or anndata.read_zarr."
        )
    if view not in ("x", "y"):
        raise InputError(f"view must be 'x' or 'y', not {view!r}.")
    if key in adata.obsm and not overwrite:
        raise OutputExistsError(
            f"obsm[{key!r}] exists. Choose another key, or pass overwrite=True."
        )
    transform = model.transform if view == "x" else model.transform_y
    adata.obsm[key] = np.asarray(transform(AnnDataPart(adata, use)))
