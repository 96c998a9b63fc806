"""Data frames of every library, and Parquet."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp

from ncca_scale.errors import InputError
from ncca_scale.views import read_labels
from ncca_scale.views.formats import parquet

DATA = np.random.default_rng(0).normal(size=(24, 3))
PLAIN = pd.DataFrame(DATA, columns=list("abc"))
IDS = [f"s{row}" for row in range(24)]


@pytest.fixture(params=["pandas", "polars", "lazy", "arrow", "dask", "file", "folder"])
def convert(request, tmp_path):
    def convert(frame):
        if request.param == "file":
            frame.to_parquet(tmp_path / "x.parquet", row_group_size=7)
            return tmp_path / "x.parquet"
        if request.param == "folder":
            (tmp_path / "parts").mkdir(exist_ok=True)
            (tmp_path / "parts/_SUCCESS").touch()
            table = pa.Table.from_pandas(frame)
            for part in range(13):
                pq.write_table(table[2 * part : 2 * part + 2], tmp_path / f"parts/{part}.parquet")
            return tmp_path / "parts"
        if request.param == "dask":
            with dask.config.set({"dataframe.convert-string": False}):
                return dd.from_pandas(frame, 3)
        return {
            "pandas": lambda frame: frame,
            "polars": pl.from_pandas,
            "lazy": lambda frame: pl.from_pandas(frame).lazy(),
            "arrow": pa.Table.from_pandas,
        }[request.param](frame)

    return convert


def test_plain_columns_and_ids(convert, read, job):
    read(convert(PLAIN)).check(DATA, "abc")
    read(convert(PLAIN.assign(id=IDS))).check(DATA, "abc", IDS)
    read(convert(pd.concat([pd.Series(IDS, name="who"), PLAIN], axis=1))).check(DATA, "abc", IDS)
    numbered = PLAIN.assign(code=np.arange(24.0))
    read(convert(numbered), id_column="code").check(DATA, "abc", map(str, range(24)))
    read(convert(PLAIN.reset_index(names="Unnamed: 0"))).check(DATA, "abc", map(str, range(24)))
    assert not job.warnings


def test_mixed_dtypes(convert, read):
    frame = pd.DataFrame({"a": DATA[:, 0] > 0, "b": pd.array(range(24), "Int16"), "c": DATA[:, 2]})
    read(convert(frame)).check(frame.astype(float), "abc")


def test_a_column_of_vectors(convert, read):
    frame = pd.DataFrame({"id": IDS, "caption": "words", "vector": list(DATA)})
    read(convert(frame)).check(DATA, None, IDS)
    with pytest.raises(InputError, match="The choices are 'vector', 'year'"):
        read(convert(frame.assign(year=2000)))
    frame.at[1, "vector"] = DATA[1, :2]
    with pytest.raises(InputError, match="vector of 2 numbers at row 1 of column 'vector'"):
        read(convert(frame))


def test_missing_values_and_text(convert, read):
    gap = pd.array([1, None, *range(22)], "Int64")
    with pytest.raises(InputError, match=r"NaN.* row 1, column 1 \('b'\)"):
        read(convert(PLAIN.assign(b=gap)))
    with pytest.raises(InputError, match=r"text.*column 'kind'.*'cat'"):
        read(convert(PLAIN.assign(kind="cat")))
    with pytest.raises(InputError, match=r"text.*column 'a'"):
        read(convert(PLAIN.assign(a=["oops", *map(str, DATA[1:, 0])])))
    with pytest.raises(InputError, match="empty"):
        read(convert(PLAIN[:0]))


def test_labels(convert):
    frame = pd.DataFrame({"id": IDS, "kind": pd.Categorical(["cat", "dog"] * 12)})
    assert read_labels(convert(frame)).tolist() == ["cat", "dog"] * 12
    assert read_labels(convert(pd.DataFrame({"class_id": range(24)}))).dtype.kind == "i"
    with pytest.raises(InputError, match="'a', 'b', 'c'"):
        read_labels(convert(PLAIN))


@pytest.mark.parametrize(
    "index", [pd.Index(IDS), pd.Index(range(48, 0, -2)), pd.Index(np.arange(5, 29), name="code")]
)
def test_an_index_names_the_rows(index, tmp_path, read, job):
    frame = PLAIN.set_axis(pd.Index(index.tolist(), name=index.name))
    frame.to_parquet(tmp_path / "x.parquet")
    for source in (frame, tmp_path / "x.parquet", pa.Table.from_pandas(frame)):
        read(source).check(DATA, "abc", map(str, index))
    read(frame["a"]).check(DATA[:, :1], None, map(str, index))
    assert not job.warnings


def test_a_range_that_pandas_keeps_in_parquet_metadata_names_the_rows(tmp_path, read):
    PLAIN[::-1].to_parquet(tmp_path / "x.parquet")
    read(tmp_path / "x.parquet").check(DATA[::-1], "abc", map(str, range(23, -1, -1)))


def test_a_dask_index_that_restarts_is_not_row_names(tmp_path, read):
    for part in range(2):
        PLAIN[12 * part : 12 * part + 12].to_csv(tmp_path / f"{part}.csv", index=False)
    frame = dd.read_csv(tmp_path / "*.csv", float_precision="round_trip")
    read(frame[frame.a > 0]).check(DATA[DATA[:, 0] > 0], "abc")
    read(dd.from_pandas(PLAIN.set_axis(IDS), 2, sort=False)).check(DATA, "abc", IDS)


def test_a_sparse_frame_stays_sparse(read):
    thin = (DATA > 0.5).astype(int)
    frame = pd.DataFrame.sparse.from_spmatrix(sp.csr_matrix(thin), columns=list("abc"))
    read(frame).check(thin, "abc", sparse=True)


def test_wide_parquet_is_read_in_bands_of_columns(tmp_path, read, monkeypatch):
    monkeypatch.setattr(parquet, "_BAND_BYTES", 1)
    monkeypatch.setattr(parquet, "PIECE_BYTES", 5 * DATA[0].nbytes)
    PLAIN.assign(id=IDS).to_parquet(tmp_path / "x.parquet", row_group_size=7)
    read(tmp_path / "x.parquet").check(DATA, "abc", IDS)
    read(f"{tmp_path}/x.parquet::c,a").check(DATA[:, [2, 0]], "ca", IDS)


def test_parquet_folders_that_need_a_word(tmp_path, read, job):
    PLAIN.assign(day=[1, 2] * 12).to_parquet(tmp_path / "days", partition_cols=["day"])
    read(tmp_path / "days").check(np.vstack([DATA[::2], DATA[1::2]]), "abc")
    assert "partitioned by 'day'" in job.warnings[0]
    PLAIN.rename(columns={"c": "d"}).to_parquet(tmp_path / "days/other.parquet")
    with pytest.raises(InputError, match=r"other\.parquet differs .* 'c', 'd'"):
        read(tmp_path / "days")
