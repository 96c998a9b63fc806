"""An embedding written into an AnnData or a MuData."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.views import AnnDataPart, is_instance


def write_obsm(
    model: Any,
    adata: Any,
    key: str = "X_ncca",
    *,
    view: str | int = "x",
    use: str = "X",
    overwrite: bool = False,
    modalities: Sequence[str] | None = None,
    confounds: Any = None,
) -> None:
    """Embed the rows of an AnnData or a MuData, and store the result in ``adata.obsm[key]``.

    Every row is embedded afresh, so the result is in the order of ``adata.obs`` even if the fit
    matched rows by id, left some out, or used other rows. No file is changed. A MuData gets
    the joint embedding, ready for ``scanpy.pp.neighbors(adata, use_rep=key)``.

    Parameters
    ----------
    model : fitted estimator
    adata : anndata.AnnData or mudata.MuData
        In memory or backed.
    key : str
        Where in ``obsm`` to store the embedding.
    view : str or int
        The view that an AnnData holds.
    use : str
        The matrix to embed: ``"X"``, ``"raw/X"``, ``"layers/NAME"`` or ``"obsm/NAME"``.
    overwrite : bool
        Whether to replace an earlier ``obsm[key]``.
    modalities : sequence of str, optional
        A MuData's modality for each of the model's views. By default they are found by their
        columns' names.
    confounds : optional
        Those of the rows, if the fit had any. By default, the columns of ``obs`` with their names.
    """
    is_multimodal = is_instance(adata, "mudata", "MuData")
    if not (is_multimodal or is_instance(adata, "anndata", "AnnData")):
        raise InputError(
            f"write_obsm needs an AnnData or a MuData, not a {type(adata).__name__}. "
            "Open a file with anndata.read_h5ad, anndata.read_zarr or mudata.read."
        )
    if key in adata.obsm and not overwrite:
        raise OutputExistsError(
            f"obsm[{key!r}] exists. Choose another key, or pass overwrite=True."
        )
    if not is_multimodal:
        rows = model.transform(AnnDataPart(adata, use), view=view, confounds=confounds)
        adata.obsm[key] = np.asarray(rows)
        return
    if view not in ("x", "joint"):
        raise InputError("A MuData gets the joint embedding. For one view's, pass its modality.")
    names = [term["name"] for term in model.info_.get("confounds", ())]
    if confounds is None and names and all(name in adata.obs for name in names):
        confounds = adata.obs[names]
    embeddings = []
    for at, name in enumerate(_modalities(model.info_["views"], adata, modalities)):
        rows = model.transform(AnnDataPart(adata.mod[name], use), view=at, confounds=confounds)
        places = adata.mod[name].obs_names.get_indexer(adata.obs_names)
        embeddings.append(np.where(places[:, None] < 0, np.nan, np.asarray(rows)[places]))
    adata.obsm[key] = model._joint(embeddings)


def _modalities(views: Mapping[str, Any], mdata: Any, chosen: Sequence[str] | None) -> list[str]:
    def holding(view: Mapping[str, Any]) -> list[str]:
        columns, parts = {*(view["columns"] or ())}, mdata.mod.items()
        if columns:
            return [name for name, part in parts if columns <= {*part.var_names}]
        return [name for name, part in parts if part.n_vars == view["n_columns"]]

    found = [[name] for name in chosen] if chosen else [*map(holding, views.values())]
    if len(found) != len(views) or any(
        len(each) != 1 or each[0] not in mdata.mod for each in found
    ):
        raise InputError(
            f"Pass modalities: one of {', '.join(mdata.mod)} for each of the model's views, "
            f"{', '.join(views)}."
        )
    return [name for (name,) in found]
