"""Workbooks, JSON Lines, Arrow and safetensors, and the formats that are only named."""

import datetime
import gzip
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import safetensors.numpy
from pyarrow import feather
from sklearn.datasets import dump_svmlight_file

from ncca_scale.errors import InputError
from ncca_scale.views import ReadOptions, checks, memory_view, open_view, read_labels
from ncca_scale.views.formats import json_lines, text_lines, workbook

DATA = np.random.default_rng(0).normal(size=(20, 3)).round(6)
IDS = [f"s{row}" for row in range(20)]
FRAME = pd.DataFrame(DATA, IDS, list("abc")).rename_axis("id")


def book(path, **sheets):
    made = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(path)
    return path


def test_sheets_and_their_columns(tmp_path, read, job):
    path = tmp_path / "study.xlsx"
    with pd.ExcelWriter(path) as writer:
        FRAME.to_excel(writer, sheet_name="first run", startrow=2, startcol=1)
        writer.sheets["first run"]["A1"] = "Counts, 2024"
        FRAME.T.to_excel(writer, sheet_name="turned")
    read(f"{path}::first run").check(DATA, "abc", IDS)
    read(f"{path}::first run/c,a").check(DATA[:, [2, 0]], "ca", IDS)
    read(f"{path}::turned", transpose=True).check(DATA, "abc", IDS)
    np.testing.assert_array_equal(read_labels(f"{path}::first run/b"), DATA[:, 1])
    with pytest.raises(InputError, match=r"several sheets.*::first run, ::turned"):
        read(path)
    assert not job.warnings


def test_the_cells_of_a_sheet(tmp_path, read, job):
    day, path = datetime.datetime(2024, 1, 31), tmp_path / "x.xlsx"
    book(path, one=[["day", "a", "b"], [day, 1.234, True], [day.replace(day=1), "2.5", 1e-30]])
    read(path).check([[1.234, 1], [2.5, 1e-30]], "ab", [str(day), "2024-01-01 00:00:00"])
    with pytest.raises(InputError, match=r"an empty cell at row 3, column 2 \('b'\).*impute"):
        read(book(path, one=[["a", "b"], [1, 2], [3], [5, 6]]))
    for cell in ("#DIV/0!", "1,234"):
        with pytest.raises(InputError, match=f"'{cell}' at row 3, column 2"):
            read(book(path, one=[["a", "b"], [1, 2], [3, cell], [5, 6]]))
    open_view(book(path, one=[["a", "b"], [1, "=A2"], [3, "=A3"]]), "view x", job)
    assert "no spreadsheet program has calculated" in job.warnings[0]


@pytest.mark.parametrize("entry", ["xl/worksheets/sheet9.xml", "xl/sharedStrings.xml"])
def test_a_workbook_that_expands_hugely_is_refused_unparsed(entry, tmp_path, read, monkeypatch):
    path = book(tmp_path / "x.xlsx", one=[["a"], [1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(entry + ".more", b"<row/>" * 4_000_000)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(InputError, match="expands to more than 200 times"):
        read(path)


def test_a_sheet_of_nearly_only_empty_cells_is_refused(tmp_path, read, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_SPARE_CELLS", 20_000)
    with pytest.raises(InputError, match="nearly all empty cells, up to row 2"):
        read(book(tmp_path / "x.xlsx", one=[{"XFD": 1}] * 5))


def lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def test_json_lines(tmp_path, read, monkeypatch):
    monkeypatch.setattr(json_lines, "_BATCH_CHARACTERS", 300)
    rows, path = DATA.tolist(), tmp_path / "x.jsonl"
    extras = {"text": "A caption.", "tags": ["x"], "meta": {"url": "u"}}
    lines(path, [{"id": key, **extras, "vector": row} for key, row in zip(IDS, rows, strict=True)])
    read(path).check(DATA, None, IDS)
    read(lines(tmp_path / "arrays.txt", rows)).check(DATA)
    FRAME.reset_index().to_json(tmp_path / "flat.jsonl.gz", orient="records", lines=True)
    read(tmp_path / "flat.jsonl.gz").check(DATA, "abc", IDS)
    # Whole numbers at first, another order, quotes, and ids that a float would round.
    records = [{"id": 2**62 + row, "a": row, "b": {"c": 1}} for row in range(19)]
    found = read(lines(path, [*records, {"b": {"c": "2.5"}, "a": 0.5, "id": 2**70}]))
    ids = [*(str(record["id"]) for record in records), str(2**70)]
    found.check([*([row, 1] for row in range(19)), [0.5, 2.5]], ["a", "b.c"], ids)


def test_gaps_in_json_lines(tmp_path, job):
    path = lines(tmp_path / "x.jsonl", [{"a": 1}, {"a": None, "b": 2}, {"a": np.nan, "b": "NA"}])
    expected = [[1, np.nan], [np.nan, 2], [np.nan, np.nan]]
    np.testing.assert_array_equal(open_view(path, "view x", job).raw(0, 3), expected)
    lines(path, [{"v": None}, {"v": [None, 2]}, {"v": [1, 2]}])
    expected = [[np.nan, np.nan], [np.nan, 2], [1, 2]]
    np.testing.assert_array_equal(open_view(path, "view x", job).raw(0, 3), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1}\n\n{"a": 2', "Line 3 .* not one JSON value"),
        ('{"a": 1, "a": 2}', "same key twice"),
        ('[{"a": 1}, {"a": 2}]', "one JSON document"),
        ('[\n {"a": 1}\n]', "Line 1 .* JSON Lines has a whole object"),
        ('{"a": 1}\n{"a": [2]}', r"\[2\] at line 2, key 'a'"),
        ('{"a": [1]}\n{"a": ["b"]}', "at line 2, key 'a'"),
        ('{"a": [1, 2]}\n{"a": [3]}', "vector of 1 numbers at row 1"),
        pytest.param("[" * 10**5, "not one JSON value", id="deep"),
    ],
)
def test_bad_json_lines(content, message, tmp_path, read):
    (tmp_path / "x.json").write_text(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "x.json")


@pytest.mark.parametrize("blank", ["\n", ",,\r\n", "# note\n", " " * 500 + "\n"])
def test_endless_blank_lines_are_refused(blank, tmp_path, read, monkeypatch):
    monkeypatch.setattr(text_lines, "MAX_BLANK_LINES", 1000)
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(("a,b\n1,2\n" + blank * 2000).encode()))
    with pytest.raises(InputError, match="nearly all empty lines or comments, up to line 1,011"):
        read(tmp_path / "x.csv.gz")


def write_stream(table, path):
    with pa.ipc.new_stream(
        path, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as out:
        out.write_table(table, 7)


ARROW = {
    "lz4": lambda table, path: feather.write_feather(table, path, chunksize=7),
    "plain": lambda table, path: feather.write_feather(table, path, "uncompressed"),
    "stream": write_stream,
    "polars": lambda table, path: pl.from_arrow(table).write_ipc(path, compression="zstd"),
}


@pytest.mark.parametrize("form", ARROW)
def test_arrow(form, tmp_path, read, monkeypatch):
    kinds = pa.array(["cat", "dog"] * 10).dictionary_encode()
    ARROW[form](pa.table({"id": IDS, "kind": kinds, "v": DATA.tolist()}), tmp_path / "x")
    read(tmp_path / "x").check(DATA, None, IDS)
    assert read_labels(f"{tmp_path}/x::kind").tolist() == ["cat", "dog"] * 10
    monkeypatch.setattr(checks, "MAX_WHOLE_BYTES", 50_000)
    ARROW[form](pa.table({"v": np.zeros((7, 1000)).tolist()}), tmp_path / "x")
    with pytest.raises(InputError, match=r"record batch .* 5\d,\d\d\d bytes are past the limit"):
        read(tmp_path / "x")


def test_a_lazy_frame_is_streamed(read, monkeypatch):
    monkeypatch.setattr("ncca_scale.views.objects.arrow.PIECE_BYTES", 100)
    sizes, convert = [], pl.DataFrame.to_arrow
    monkeypatch.setattr(pl.DataFrame, "to_arrow", lambda f: sizes.append(len(f)) or convert(f))
    lazy = pl.from_pandas(FRAME.reset_index()).lazy()
    read(lazy).check(DATA, "abc", IDS)
    np.testing.assert_array_equal(memory_view(lazy, "view x").read(0, 20), DATA)
    assert max(sizes) < 5


def test_safetensors(tmp_path, read):
    path, halves = tmp_path / "x.safetensors", np.float32([[1.5, -2], [0.15625, 2.0**100]])
    bits = (halves.view("u4") >> 16).astype("u2")
    tensors = {"half": DATA.astype("f2"), "cube": np.arange(24).reshape(2, 3, 4), "brain": bits}
    safetensors.numpy.save_file(tensors, path, {"note": "text"})
    read(f"{path}::half").check(tensors["half"])
    read(f"{path}::cube").check(tensors["cube"].reshape(2, 12))
    with pytest.raises(InputError, match=r"::brain \(2×2\), ::cube"):
        read(path)
    content = path.read_bytes().replace(b'"U16"', b'"BF16"')
    path.write_bytes(
        (int.from_bytes(content[:8], "little") + 1).to_bytes(8, "little") + content[8:]
    )
    read(f"{path}::brain").check(halves)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut short"):
        read(f"{path}::cube")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"% Iris\n\n@RELATION iris\n@ATTRIBUTE a NUMERIC\n@DATA\n1\n", "ARFF"),
        (None, "svmlight"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04\x03\x01", mtime=0), r"\.rds"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\x03", mtime=0), "RData"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls\)"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"<!DOCTYPE html><p>Not found", "HTML"),
    ],
)
def test_other_formats_are_named(content, name, tmp_path, read):
    path = tmp_path / "data"
    if content is None:
        dump_svmlight_file(DATA, np.arange(20), str(path), comment="made up")
    else:
        path.write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*does not read"):
        read(path)


@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.parametrize("index", [False, True])
def test_the_header_of_joined_frames_is_no_sample(kind, index, tmp_path, read, job):
    rows = np.random.default_rng(0).poisson(40, (20, 12)).astype(kind)
    joined = pd.concat([pd.DataFrame(rows[:, :11]), pd.DataFrame(rows[:, 11:])], axis=1)
    for _ in range(2):  # Reading it with pandas renames the second 0 to 0.1.
        joined.to_csv(tmp_path / "x.csv", index=index)
        np.testing.assert_array_equal(read(tmp_path / "x.csv").rows, rows)
        joined = pd.read_csv(tmp_path / "x.csv", index_col=0 if index else None)
    assert not job.warnings


def test_a_first_row_of_whole_numbers_is_never_silently_taken(tmp_path, read, job):
    path = tmp_path / "x.csv"
    FRAME.set_axis([7, 3, 3], axis=1).round().to_csv(path, index=False)
    read(path).check(DATA.round(), "733")
    FRAME.set_axis([0, 0, 0], axis=1).to_csv(path, index=False)
    assert len(read(path).rows) == 21
    assert "row 1 ('0', '0', '0') is the only one with whole numbers" in job.warnings[0]


@pytest.mark.parametrize("name", ["rownames", "row.names", "Row.names", "rowname"])
def test_row_names_are_no_feature(name, tmp_path, job):
    FRAME.set_axis(range(1, 21)).rename_axis(name).to_csv(tmp_path / "x.csv")
    assert open_view(tmp_path / "x.csv", "view x", job, ReadOptions()).columns == ("a", "b", "c")


@pytest.mark.parametrize(
    "record",
    [
        {"k" * 2000: {"a": 1}},
        {"k" * 900: dict.fromkeys(map(str, range(20_000)), 1)},
        {"list": [{"k" * 900: dict.fromkeys(map(str, range(100)), 1)}] * 200},
    ],
)
def test_joined_names_have_a_limit(record, tmp_path, read):
    with pytest.raises(InputError, match=r"outer\.inner names .* past the limit"):
        read(lines(tmp_path / "x.jsonl", [record]))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('{"id": null, "format": "Biological Observation Matrix 1.0.0"}', "BIOM"),
        ("xmlns:cpt=http://iri.columbia.edu/CPT/v10/\ncpt:nfields=1\n", "CPT"),
        ("\tA\tB\ncpt:X\t1\t2\ncpt:Y\t3\t4\n1990\t5\t6\n", "CPT"),
        ("STN\tA\tB\nLAT\t1\t2\nLON\t3\t4\n1990\t5\t6\n", "CPT"),
    ],
)
def test_tables_of_other_programs_are_named(content, name, tmp_path, read):
    (tmp_path / "x.txt").write_text(content)
    with pytest.raises(InputError, match=f"{name}.* does not read. Convert it"):
        read(tmp_path / "x.txt")


def test_a_strict_workbook_is_named(tmp_path, read):
    with zipfile.ZipFile(tmp_path / "x.xlsx", "w") as archive:
        space = "http://purl.oclc.org/ooxml/spreadsheetml/main"
        archive.writestr("xl/workbook.xml", f'<workbook xmlns="{space}"/>')
    with pytest.raises(InputError, match=r"Strict Open XML.*Save it"):
        read(tmp_path / "x.xlsx")


@pytest.mark.parametrize("units", ["-,-,-", ",-,-", "unit,-,--", "-,kg,-"])
def test_a_row_of_units_may_be_dashes(units, tmp_path, read, job):
    (tmp_path / "x.csv").write_text(f"id,a,b\n{units}\ns1,1.5,2\ns2,3,4\n")
    read(tmp_path / "x.csv").check([[1.5, 2], [3, 4]], "ab", ["s1", "s2"])
    assert "row 2" in job.warnings[0]


def test_dashes_are_a_sample_where_they_mark_gaps(tmp_path, job):
    (tmp_path / "x.csv").write_text("a,b\n-,-\n1.5,-\n3,4\n")
    rows = open_view(tmp_path / "x.csv", "view x", job).raw(0, 3)
    np.testing.assert_array_equal(rows, [[np.nan, np.nan], [1.5, np.nan], [3, 4]])
