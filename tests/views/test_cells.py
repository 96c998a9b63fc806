"""Single cells: 10x Genomics, MuData, loom, old AnnData, and sparse files."""

import gzip
import io

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from ncca_scale.errors import InputError
from ncca_scale.views import AnnDataPart, checks, is_dataset, read_labels, reshaping

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*[zZ]arr")

COUNTS = np.random.default_rng(0).poisson(0.8, (9, 5))
CELLS = [f"AC{row}-1" for row in range(9)]
NAMES = ["CD4", "CD4", "MYC", "CD4", "CD8"]
KINDS = [
    "Gene Expression",
    "Antibody Capture",
    "Gene Expression",
    "Gene Expression",
    "Antibody Capture",
]


def market(matrix, **options):
    scipy.io.mmwrite(content := io.BytesIO(), matrix, **options)
    return content.getvalue()


def tenx(folder, prefix="", old=False):
    features = [f"E{at}\t{name}" + f"\t{KINDS[at]}" * (not old) for at, name in enumerate(NAMES)]
    files = {
        "matrix.mtx": market(sp.coo_array(COUNTS.T)),
        "barcodes.tsv": "\n".join(CELLS).encode(),
        "genes.tsv" if old else "features.tsv": "\n".join(features).encode(),
    }
    for name, content in files.items():
        path = folder / (prefix + name + ".gz" * (not old))
        path.write_bytes(content if old else gzip.compress(content))
    return folder


def check_kinds(path, read):
    read(f"{path}::Gene Expression").check(
        COUNTS[:, [0, 2, 3]], ["CD4", "MYC", "CD4-1"], CELLS, True
    )
    read(f"{path}::Antibody Capture").check(COUNTS[:, [1, 4]], ["CD4", "CD8"], CELLS, True)
    with pytest.raises(InputError, match=r"'::Gene Expression' \(3\), '::Antibody Capture' \(2\)"):
        read(path)


def test_a_tenx_folder(tmp_path, read):
    check_kinds(tenx(tmp_path), read)
    assert is_dataset([path.name for path in tmp_path.iterdir()])
    assert not is_dataset(["a.csv", "b.csv", "matrix.mtx"])
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress("\n".join(CELLS[1:]).encode()))
    with pytest.raises(InputError, match="9 cells, and the lists"):
        read(f"{tmp_path}::Gene Expression")


def test_old_and_prefixed_tenx_files(tmp_path, read):
    names = ["CD4", "CD4-1", "MYC", "CD4-2", "CD8"]
    read(tenx(tmp_path, "GSM1_", old=True)).check(COUNTS, names, CELLS, True)
    with pytest.raises(InputError, match="several matrices"):
        read(tenx(tmp_path, "GSM2_"))
    check_kinds(tmp_path / "GSM2_matrix.mtx.gz", read)


@pytest.mark.parametrize("group", ["matrix", "GRCh38"])
def test_a_tenx_hdf5_file(group, tmp_path, read):
    matrix = sp.csc_array(COUNTS.T)
    arrays = {key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}
    texts = {"features/name": NAMES, "features/feature_type": KINDS}
    texts = {"barcodes": CELLS} | (texts if group == "matrix" else {"gene_names": list("abcde")})
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for key, values in (arrays | {key: np.array(v, "S") for key, v in texts.items()}).items():
            file[f"{group}/{key}"] = values
    if group == "matrix":
        check_kinds(tmp_path / "x.h5", read)
    else:
        read(tmp_path / "x.h5").check(COUNTS, "abcde", CELLS, True)


def test_a_loom_file(tmp_path, read):
    with h5py.File(tmp_path / "x.loom", "w") as file:
        file["matrix"], file["col_attrs/CellID"] = COUNTS.T, CELLS
        file["row_attrs/Gene"] = list("abcde")
    read(tmp_path / "x.loom").check(COUNTS, "abcde", CELLS)


@pytest.mark.parametrize("name", ["x.h5mu", "x.zarr"])
def test_modalities_of_a_mudata(name, tmp_path, read, mudata):
    rna = anndata.AnnData(pd.DataFrame(COUNTS[:, :3], CELLS, list("abc")))
    rna.layers["twice"], rna.obs["kind"] = 2 * rna.X, list("BTT") * 3
    both = mudata.MuData(
        {"rna": rna, "prot": anndata.AnnData(pd.DataFrame(COUNTS, CELLS, list("vwxyz"))[::-1])}
    )
    path = tmp_path / name
    both.write(path) if name == "x.h5mu" else both.write_zarr(path)
    for source in (f"{path}::rna", f"{path}::mod/rna/X", both["rna"], AnnDataPart(both, "rna")):
        read(source).check(COUNTS[:, :3], "abc", CELLS)
    read(f"{path}::rna/layers/twice").check(2 * COUNTS[:, :3], "abc", CELLS)
    read(f"{path}::prot").check(COUNTS[::-1], "vwxyz", CELLS[::-1])
    assert read_labels(f"{path}::rna/obs/kind").tolist() == list("BTT") * 3
    for source in (path, f"{path}::atac", both):
        with pytest.raises(InputError, match=r"prot.*rna|rna.*prot"):
            read(source)


def test_an_h5ad_from_before_anndata_0_7(tmp_path, read):
    path, matrix = tmp_path / "x.h5ad", sp.csr_array(COUNTS)
    with h5py.File(path, "w") as file:
        for key in ("data", "indices", "indptr"):
            file[f"X/{key}"] = getattr(matrix, key)
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        file["obs"] = np.rec.fromarrays(
            [np.array(CELLS, "S"), np.arange(9) % 2], names="index,kind"
        )
        file["uns/kind_categories"], file["raw.X"] = np.array(["B", "T"], "S"), COUNTS[:, :2]
        for key, names in (("var", "abcde"), ("raw.var", "ab")):
            file[key] = np.rec.fromarrays([np.array(list(names), "S")], names="index")
        file["obsm"] = np.array([(row,) for row in COUNTS[:, :3]], [("X_pca", "f4", 3)])
    read(path).check(COUNTS, "abcde", CELLS, True)
    read(f"{path}::raw/X").check(COUNTS[:, :2], "ab", CELLS)
    read(f"{path}::obsm/X_pca").check(COUNTS[:, :3], None, CELLS)
    assert read_labels(f"{path}::obs/kind").tolist() == list("BTBTBTBTB")


SQUARE = COUNTS[:5] * 0.5


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [(COUNTS, "general"), (SQUARE + SQUARE.T, "symmetric"), (SQUARE - SQUARE.T, "skew-symmetric")],
)
def test_matrix_market(matrix, symmetry, dense, tmp_path, read, monkeypatch):
    monkeypatch.setattr(reshaping, "ENTRIES_AT_ONCE", 8)
    content = market(matrix if dense else sp.coo_array(matrix), symmetry=symmetry, comment="a\nb")
    (tmp_path / "x.mtx").write_bytes(content.replace(b"\n", b" \r\n"))
    read(tmp_path / "x.mtx").check(matrix, sparse=not dense)
    read(tmp_path / "x.mtx", transpose=True).check(matrix.T, sparse=not dense)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 2 2\n1 1 5\n", "ends after 1 of its 2"),
        ("2 2 1\n1 1 5\n2 2 5\n", "1 entries that it announces"),
        ("2 2 1\n0 1 5\n", "outside its shape"),
        ("2 2 1\n1 1 5,5\n", "'5,5'"),
        ("2000000000 2 1\n1 1 5\n", "more rows than entries"),
        ("9 9 99999999999999\n1 1 5\n", "entries, and the limit"),
    ],
)
def test_bad_matrix_market_files(body, message, tmp_path, read):
    (tmp_path / "x.mtx").write_text("%%MatrixMarket matrix coordinate real general\n" + body)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "x.mtx")


def test_sparse_inputs_by_entry_or_by_column_are_never_held_whole(tmp_path, read, monkeypatch):
    monkeypatch.setattr(checks, "MAX_WHOLE_BYTES", 10)
    monkeypatch.setattr(reshaping, "ENTRIES_AT_ONCE", 8)
    monkeypatch.setattr(sp, "load_npz", None)
    sp.save_npz(tmp_path / "coo.npz", sp.coo_array(COUNTS.T).T)
    read(tmp_path / "coo.npz").check(COUNTS, sparse=True)
    sp.save_npz(tmp_path / "dia.npz", sp.dia_array(COUNTS))
    with pytest.raises(InputError, match="only be read whole"):
        read(tmp_path / "dia.npz")
    anndata.AnnData(sp.csc_matrix(COUNTS), pd.DataFrame(index=CELLS)).write_h5ad(
        tmp_path / "x.h5ad"
    )
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    monkeypatch.setattr(type(backed.X), "to_memory", None)
    read(backed).check(COUNTS, None, CELLS, True)


def test_hdf5_files_that_need_a_choice_or_another_reader(tmp_path, read):
    matrix = sp.csc_array(COUNTS.T)
    arrays = {key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}
    arrays |= {"barcodes": np.array(CELLS, "S"), "gene_names": np.array(list("abcde"), "S")}
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for genome in ("human", "mouse"):
            file.create_group(genome).update(arrays)
    with pytest.raises(InputError, match=r"several genomes.*: ::human, ::mouse\."):
        read(tmp_path / "x.h5")
    read(f"{tmp_path}/x.h5::mouse").check(COUNTS, "abcde", CELLS, True)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["observation/ids"], file.attrs["format-url"] = [1, 2], "http://biom-format.org"
    with pytest.raises(InputError, match=r"BIOM table.*biom convert"):
        read(tmp_path / "x.h5")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (4, 2), "f4", compression=399, allow_unknown_filter=True)
    with pytest.raises(InputError, match=r"HDF5 filter 399.*hdf5plugin"):
        read(tmp_path / "x.h5")
