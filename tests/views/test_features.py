"""Gaps, categories and named columns: what a schema learns, and how new rows follow it."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp

from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.views import (
    ReadOptions,
    Schema,
    lazy_blocks,
    nan_for_gaps,
    open_new,
    open_new_pairs,
    open_training,
    read_columns,
    table,
)

RANDOM = np.random.default_rng(0)
IDS = [f"s{row}" for row in range(40)]
CLEAN = pd.DataFrame(RANDOM.normal(size=(40, 3)).round(4), IDS, list("abc")).rename_axis("id")
HOLES = np.zeros((40, 3), bool)
HOLES[[0, 7, 7, 21], [1, 0, 2, 2]] = True
HOLES[30] = True
GAPPY, OTHER = CLEAN.mask(HOLES), RANDOM.normal(size=(40, 2))
KINDS = np.array(["None", "cat", "dog", "cat"] * 10)
IMPUTE, DROP, STRICT = (ReadOptions(missing=how) for how in ("impute", "drop", "error"))


def saved(ending, write, **options):
    def save(frame, folder):
        getattr(frame, write)(folder / f"x.{ending}", **options)
        return folder / f"x.{ending}"

    return save


def as_json_lines(frame, folder):
    return saved("jsonl", "to_json", orient="records", lines=True)(frame.reset_index(), folder)


TABLES = {
    "pandas": lambda frame, _: frame,
    "nullable": lambda frame, _: frame.convert_dtypes(),
    "polars": lambda frame, _: pl.from_pandas(frame.reset_index()),
    "dask": lambda frame, _: dd.from_pandas(frame, 3, sort=False),
    "csv": saved("csv", "to_csv"),
    "csv without ids": saved("csv", "to_csv", index=False),
    "german": saved("csv", "to_csv", sep=";", decimal=",", na_rep="NA"),
    "parquet": saved("parquet", "to_parquet", row_group_size=9),
    "feather": saved("feather", "to_feather"),
    "xlsx": saved("xlsx", "to_excel", index=False),
    "jsonl": as_json_lines,
}
ARRAYS = {
    "numpy": lambda frame, _: frame.to_numpy(),
    "masked": lambda frame, _: np.ma.array(frame.fillna(-9), mask=frame.isna()),
    "sparse": lambda frame, _: sp.csr_array(frame.to_numpy()),
    "dask array": lambda frame, _: da.from_array(frame.to_numpy(), 15),
}


def rows(view):
    found = view.read(0, view.n_rows)
    return found.toarray() if sp.issparse(found) else found


def learned(x, job, options=STRICT, y=OTHER):
    return open_training({"x": x, "y": y}, job, options)


def stored(schema):
    return Schema.restored(json.loads(json.dumps(schema.describe())), schema.arrays().__getitem__)


@pytest.mark.parametrize("form", [*TABLES, *ARRAYS])
def test_gaps_in_every_form(form, tmp_path, job, monkeypatch):
    monkeypatch.setattr(table, "PIECE_BYTES", 256)
    source, complete = (TABLES | ARRAYS)[form](GAPPY, tmp_path), ~HOLES.any(axis=1)
    with pytest.raises(InputError, match=r'missing="impute".*missing="drop"'):
        rows(open_new(source, "view x", Schema(3), STRICT, job))

    x, y = learned(source, job, DROP)
    np.testing.assert_array_equal(np.c_[rows(x), rows(y)], np.c_[CLEAN, OTHER][complete])
    assert "4 of 40 rows have missing values" in job.warnings.pop()
    assert y.schema.describe()["dropped_rows"] == 4

    x, _ = learned(source, job, IMPUTE)
    np.testing.assert_array_equal(rows(x)[~HOLES], CLEAN.to_numpy()[~HOLES])
    np.testing.assert_allclose(rows(x)[30], GAPPY.mean())
    assert "7 missing values (5.8%) in 4 of 40 rows were imputed" in job.warnings.pop()
    assert x.schema.describe()["imputed_values"] == 7
    new = open_new(source, "view x", stored(x.schema), IMPUTE, job)
    np.testing.assert_allclose(rows(new), rows(x))


def test_imputation_is_near_the_gaussian_conditional_mean(job):
    mixing = RANDOM.normal(size=(3, 12))
    covariance = mixing.T @ mixing + 0.1 * np.eye(12)
    data = RANDOM.multivariate_normal(np.arange(12), covariance, 3000)
    holes = RANDOM.random(data.shape) < 0.1
    x, _ = learned(np.where(holes, np.nan, data), job, IMPUTE, data)
    best = data - np.arange(12)
    for row, gaps in zip(best, holes, strict=True):
        row[gaps] = covariance[gaps][:, ~gaps] @ np.linalg.solve(
            covariance[~gaps][:, ~gaps], row[~gaps]
        )
    errors = [np.square(guess - data)[holes].mean() for guess in (rows(x), best + np.arange(12))]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("form", ["parquet", "dask array"])
def test_gaps_in_lazy_rows(form, tmp_path, job):
    x, _ = learned(GAPPY, job, IMPUTE)
    source = (TABLES | ARRAYS)[form](GAPPY, tmp_path)

    def computed(options):
        lazy = lazy_blocks(source, "view x", options, lambda _: 15, x.schema)
        return lazy.map(lambda r: nan_for_gaps(np.negative, 3, r), 3, float, "f").compute(
            scheduler="sync"
        )

    with pytest.warns(NCCAWarning, match="imputed"):
        np.testing.assert_allclose(computed(IMPUTE), -rows(x))
    expected = np.where(HOLES.any(axis=1)[:, None], np.nan, -CLEAN)
    with pytest.warns(NCCAWarning, match="their results are NaN"):
        np.testing.assert_allclose(computed(DROP), expected, 1e-6)
    with pytest.raises(InputError, match=r"row (0, column 1|21, column 2|30, column 0)"):
        computed(STRICT)


def test_new_pairs_lose_the_same_rows(job):
    x, y = learned(CLEAN, job)
    new = open_new_pairs({"x": GAPPY, "y": OTHER}, {"x": x.schema, "y": y.schema}, job, DROP)
    np.testing.assert_array_equal(rows(new[1]), OTHER[~HOLES.any(axis=1)])


@pytest.mark.parametrize("form", TABLES)
def test_categories_empty_columns_and_names(form, tmp_path, job):
    frame = CLEAN.assign(b=KINDS, none=np.nan)[["a", "none", "b", "c"]]
    x, _ = learned(TABLES[form](frame, tmp_path), job)
    expected = pd.get_dummies(frame.drop(columns="none"), prefix_sep="=", dtype=float)
    names = ("a", "b=None", "b=cat", "b=dog", "c")
    assert x.columns == names
    np.testing.assert_array_equal(rows(x), expected[list(names)])
    assert "missing in every row: 'none'" in job.warnings.pop()
    schema = stored(x.schema)
    assert schema.result_columns == ("a", "none", *names[1:])
    np.testing.assert_array_equal(schema.put_back(np.arange(5)), [0, np.nan, 1, 2, 3, 4])

    new = frame[:3].assign(note=["p", "q", "r"], b=["dog", "cat", "owl"])[["c", "note", "b", "a"]]
    found = open_new(TABLES[form](new, tmp_path), "view x", schema, STRICT, job)
    np.testing.assert_array_equal(
        rows(found), np.c_[new.a, [[0, 0, 1], [0, 1, 0], [0, 0, 0]], new.c]
    )
    assert "not seen in training: 'owl'" in job.warnings.pop()
    with pytest.raises(InputError, match=r"lacks 1 of the 3 columns .*: 'c'"):
        open_new(TABLES[form](frame.drop(columns="c"), tmp_path), "view x", schema, STRICT, job)
    assert not job.warnings


@pytest.mark.parametrize("form", ["pandas", "parquet", "feather"])
def test_declared_categories_may_be_numbers_and_have_gaps(form, tmp_path, job):
    frame = CLEAN.assign(dose=pd.Categorical([10, 20, None, 20] * 10))
    x, _ = learned(TABLES[form](frame, tmp_path), job, DROP)
    assert x.columns[3:] == ("dose=10", "dose=20")
    np.testing.assert_array_equal(rows(x)[:, 3:], [[1, 0], [0, 1], [0, 1]] * 10)
    new = open_new(CLEAN[:2].assign(dose=[20.0, 10.0]), "view x", x.schema, STRICT, job)
    np.testing.assert_array_equal(rows(new)[:, 3:], [[0, 1], [1, 0]])


def test_text_that_is_no_category_is_refused(job):
    with pytest.raises(InputError, match=r"'note'.*more than the 20 levels.*--ignore-columns"):
        learned(CLEAN.assign(note=[f"n{row % 30}" for row in range(40)]), job)
    with pytest.raises(InputError, match="text, not numbers, in column 'size'"):
        learned(CLEAN.assign(size=["1.5", "2.5", "2.5", "oops"] * 10), job)
    x, _ = learned(CLEAN.assign(note=IDS), job, ReadOptions(ignore_columns="note,nothing"))
    assert x.columns == ("a", "b", "c")
    assert job.warnings == ["No view has the columns 'nothing' that were to be ignored."]


@pytest.mark.parametrize("form", ["pandas", "polars", "dask", "csv", "parquet", "jsonl"])
def test_columns_that_go_with_the_rows_follow_matching_and_dropping(form, tmp_path, job):
    order, kept = RANDOM.permutation(40)[:35], ~HOLES.any(axis=1)
    kept &= np.isin(np.arange(40), order)
    facts = pd.DataFrame({"kind": KINDS, "age": np.arange(40) / 2}, CLEAN.index)
    sources = {"x": GAPPY, "y": TABLES[form](CLEAN.join(facts).iloc[order], tmp_path)}
    views = open_training(sources, job, DROP, aside=["kind", ["age"]])
    assert views[1].columns == ("a", "b", "c")
    facts[::-1].to_csv(path := tmp_path / "facts.csv")
    for wanted in (
        ["kind", "age"],
        path,
        f"{path}::kind,age",
        facts.reset_index(drop=True),
        facts.to_numpy(),
    ):
        found = read_columns(wanted, "confounds", [*sources.values()], views, DROP)
        kinds, ages = found.values()
        assert kinds.tolist() == KINDS[kept].tolist()
        np.testing.assert_array_equal(ages, facts.age[kept].to_numpy(), strict=True)
    with pytest.raises(InputError, match=r"'sex', given for groups, is neither.*'kind'"):
        read_columns("sex", "groups", [*sources.values()], views)
