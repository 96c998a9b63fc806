import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.outputs import write_obsm
from ncca_scale.views import memory_view, read_labels

pytestmark = pytest.mark.filterwarnings("ignore:.*[zZ]arr")

DENSE = np.random.default_rng(0).normal(size=(12, 4)).astype(np.float32)
THIN = np.where(DENSE > 0.5, DENSE, 0)
CELLS, GENES = [f"cell-{row}" for row in range(12)], ["CD4", "CD8", "ID1", "MYC"]


def annotated():
    obs = pd.DataFrame({"kind": pd.Categorical(list("BTT") * 4), "code": range(50, 62)}, CELLS)
    adata = anndata.AnnData(sp.csr_matrix(THIN), obs, pd.DataFrame(index=GENES))
    adata.layers = {"dense": DENSE, "columns": sp.csc_matrix(THIN)}
    adata.obsm = {"X_pca": DENSE[:, :2], "protein": pd.DataFrame(DENSE, CELLS, list("abcd"))}
    adata.raw = adata[:, :3].copy()
    return adata


@pytest.fixture(scope="module", params=["x.h5ad", "v2.zarr", "v3.zarr"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("anndata") / request.param
    if path.suffix == ".h5ad":
        annotated().write_h5ad(path)
    else:
        version = 3 if "v3" in request.param else 2
        group = zarr.open_group(path, mode="w", zarr_format=version)
        # anndata 0.12.0 goes by its setting, not by the group; the newest has no such setting.
        has_setting = hasattr(anndata.settings, "zarr_write_format")
        with anndata.settings.override(**({"zarr_write_format": version} if has_setting else {})):
            anndata.io.write_elem(group, "/", annotated())
    return path


def test_every_matrix_of_a_file(path, read, job):
    read(path).check(THIN, GENES, CELLS, sparse=True)
    read(f"{path}::layers/dense").check(DENSE, GENES, CELLS)
    read(f"{path}::layers/columns").check(THIN, GENES, CELLS, sparse=True)
    read(f"{path}::raw/X").check(THIN[:, :3], GENES[:3], CELLS, sparse=True)
    read(f"{path}::obsm/protein").check(DENSE, "abcd", CELLS)
    read(f"{path}::obsm/X_pca", id_column="code").check(DENSE[:, :2], ids=map(str, range(50, 62)))
    assert not job.warnings


def test_a_wrong_name_lists_the_matrices(path, read):
    with pytest.raises(InputError, match=r"one of: ::X \(12×4\), ::layers/columns.*::obsm/X_pca"):
        read(f"{path}::X_pca")
    with pytest.raises(InputError, match=r"one of: ::layers/columns.*::layers/dense \(12×4\)\."):
        read(f"{path}::layers")


def test_labels_from_obs(path):
    assert read_labels(f"{path}::obs/kind").tolist() == list("BTT") * 4
    with pytest.raises(InputError, match=r"one of: ::obs/code \(12\), ::obs/kind"):
        read_labels(path)


def test_objects_in_memory_and_backed(tmp_path, read):
    adata = annotated()
    read(adata).check(THIN, GENES, CELLS, sparse=True)
    read(adata[::-2]).check(THIN[::-2], GENES, CELLS[::-2], sparse=True)
    for matrix in (DENSE, sp.csr_matrix(DENSE), sp.csc_matrix(DENSE)):
        adata.X = matrix
        adata.write_h5ad(tmp_path / "x.h5ad")
        backed = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
        read(backed).check(DENSE, GENES, CELLS, sparse=sp.issparse(matrix))
        backed.file.close()


class Model:
    def transform(self, source, view, confounds):
        rows = memory_view(source, f"view {view}").read(0, 12)
        return rows @ np.ones((4, 1)) if view == "x" else -rows


def test_write_obsm():
    adata = annotated()
    write_obsm(Model(), adata)
    np.testing.assert_allclose(adata.obsm["X_ncca"][:, 0], THIN.sum(axis=1), rtol=1e-6)
    with pytest.raises(OutputExistsError, match="overwrite=True"):
        write_obsm(Model(), adata)
    write_obsm(Model(), adata, view="y", use="obsm/X_pca", overwrite=True)
    np.testing.assert_array_equal(adata.obsm["X_ncca"], -DENSE[:, :2])
    with pytest.raises(InputError, match="'layers/dense'"):
        write_obsm(Model(), adata, "other", use="dense")
