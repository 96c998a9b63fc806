import bz2
import csv
import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ncca_scale.errors import InputError, MissingInputError, NCCAWarning
from ncca_scale.views import ReadOptions, read_text
from ncca_scale.views.formats import text, text_layout, text_lines

CLEAN = "id,größe,b\nJosé,0.5,-2\nb,1.25,3e-2\nc,1234.5,7\n"
ROWS = [[0.5, -2], [1.25, 0.03], [1234.5, 7]]
NAMES, IDS = ["größe", "b"], ["José", "b", "c"]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bz2": bz2.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "dos end": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted commas": "".join('"' + r.replace(";", '","') + '"\n' for r in GERMAN.splitlines()),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Results\n" + CLEAN,
    "padded title": "Results of 2024,,\n,,\n" + CLEAN,
    "title with a comma": "Results, final\n" + CLEAN,
    "preamble": "Samples,3\n\n" + CLEAN,
    "comments": "# made, by, hand\n" + CLEAN + "# end\n",
    "empty rows": "\n" + CLEAN.replace("\nb", "\n\n,,\n  \nb") + ",,\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "empty columns": "".join(f",{row},,\n" for row in CLEAN.splitlines()),
    "typographic minus": CLEAN.replace("-2\nb", "−2\nb"),
    "unnamed index": CLEAN.removeprefix("id"),
    "R row names": CLEAN.removeprefix("id,"),
    "saved index too": ",id,größe,b\n0,José,0.5,-2\n1,b,1.25,3e-2\n2,c,1234.5,7\n",
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "x.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(spelling, save, read, job):
    read(save(SPELLINGS[spelling])).check(ROWS, NAMES, IDS)
    assert not job.warnings


def test_a_code_page_is_reported_or_named(save, read, job):
    read(save(CLEAN.encode("cp1252"))).check(ROWS, NAMES, IDS)
    assert "Windows-1252: line 1 has 'id,größe,b'" in job.warnings[0]
    read(save(CLEAN.encode().replace(b"\nb,", b"\n\xe9\xc3\xa9,"))).check(
        ROWS, NAMES, ["José", "éé", "c"]
    )
    russian = save("id,вес\nж,1.5\n".encode("cp1251"))
    read(russian, encoding="cp1251").check([[1.5]], ["вес"], ["ж"])
    with pytest.raises(InputError, match="not utf-8 at line 1"):
        read(russian, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0.5,2\n3,4\n", {}, ([[0.5, 2], [3, 4]],)),
        ("0,5;2\n3;4,5\n", {}, ([[0.5, 2], [3, 4.5]],)),
        ("1,234;2,345\n3,456;4,567\n", {}, ([[1.234, 2.345], [3.456, 4.567]],)),
        ("a,0.5\nb,2\n", {}, ([[0.5], [2]], None, "ab")),
        ("0.5\n2\n", {}, ([[0.5], [2]],)),
        ("my value\n0.5\n2\n", {}, ([[0.5], [2]], ["my value"])),
        ("v\n0,5\n2,25\n", {"decimal": ","}, ([[0.5], [2.25]], ["v"])),
        ("0,1,2\n.5,1.5,2.5\n", {}, ([[0.5, 1.5, 2.5]],)),
        (",0\n0,.5\n1,1.5\n", {}, ([[0.5], [1.5]], None, "01")),
        ("sample,400.5,410\na,1,2\nb,3,4\n", {}, ([[1, 2], [3, 4]], ["400.5", "410"], "ab")),
        ("400,410,420\n.5,.5,.5\n", {"header": True}, ([[0.5] * 3], ["400", "410", "420"])),
        ("0,1,2\n3,4,5\n", {"header": False}, ([[0, 1, 2], [3, 4, 5]],)),
        ("land,2019,2020\na,.5,.5\n", {}, ([[0.5, 0.5]], ["2019", "2020"], "a")),
        ("a\tb\n1.234\t987\n2.345\t6\n", {}, ([[1.234, 987], [2.345, 6]], "ab")),
        ("# a b\n0.5 2\n3 4\n", {}, ([[0.5, 2], [3, 4]], "ab")),
        ("# a,b\n0.5,2\n3,4\n", {}, ([[0.5, 2], [3, 4]], "ab")),
        ("a,b\nTrue,2\nFALSE,4\n", {}, ([[1, 2], [0, 4]], "ab")),
        ("007,0.5\n8,2\n", {"id_column": "1"}, ([[0.5], [2]], None, ["007", "8"])),
        ("a,code\n0.5,9\n2,8\n", {"id_column": "code"}, ([[0.5], [2]], "a", "98")),
        ("id;a\n1,5;0,5\nb;2\n", {}, ([[0.5], [2]], "a", ["1,5", "b"])),
    ],
)
def test_layouts(content, options, expected, save, read, job):
    read(save(content), **options).check(*expected)
    assert not job.warnings


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("Results\n0.5,2\n3,4\n", "row 1 .*'Results'"),
        ("0.5,,2\n3,,4\n", "column 2 is empty"),
        (",a,b\n0.1,0.5,2\n0.2,3,4\n", "'' was taken for ids"),
        ("Who,What,What\nid,a,b\n7,0.5,2\n8,3,4\n", "row 1 .*'Who'"),
        ("a,b\ncm,kg\n0.5,2\n3,4\n", "row 2 .*'cm'"),
        ("id,a,b\nx,0.5,2\nTotal,3,4\n", "'Total'"),
        ("a,subject_id,b\n0.5,7,2\n3,8,4\n", "'subject_id' was taken for ids"),
        ("id,a,b,batchId\nx,0.5,2,1\ny,3,4,1\n", "left out.*'batchId'"),
    ],
)
def test_guesses_are_reported(content, doubt, save, read, job):
    np.testing.assert_array_equal(read(save(content)).rows, [[0.5, 2], [3, 4]])
    assert re.search(doubt, job.warnings[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3,\n", r"x\.csv\) has an empty cell at row 4, column 2 \('b'\)"),
        ("a,b\n1,2\n3\n5,6\n", "no cell at row 3, column 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "'5' at row 3, column 3.*outside"),
        ("a,b\n1,2\n3,4,5\n6\n7,8\n", "'5' at row 3, column 3.*outside"),
        ("1.5,2\n3,4,5\n6,7\n", "'5' at row 2, column 3.*outside"),
        ("a,b\nNA,NA\n3,4\n", "'NA' at row 2, column 1.*NaN"),
        ("a,b\n1,2\n3,inf\n", "row 3, column 2.*infinity"),
        ("a,b\n1,2\n3,1e999\n", "row 3, column 2.*too large"),
        ("a,b\n1,2\n3,1_0\n", "'1_0' at row 3"),
        ("a,b\noops,2\n3,4\n5,6\n", "'oops' at row 2, column 1"),
        ("oops,2.5\n3,4\n5,6\n", "'oops' at row 1, column 1.*--header"),
        ("1.5,,\n3,4,5\n5,6,7\n", "empty cell at row 1, column 2"),
        (",2.5,1\n3,4,5\n5,6,7\n", "empty cell at row 1, column 1"),
        ("a,b\n12%,1\n15%,2\n", "'12%' at row 2, column 1"),
        ("a,b\n1.5 kg,1\n2.5 kg,2\n", "'1.5 kg' at row 2, column 1"),
        ("a,b,c\n1,,2\n3,,4\n", "empty cell at row 2, column 2"),
        ('a\n1\n""\n2\n', "row 3, column 1"),
        ("a,kind\n1,cat\n2,dog\n", "text.*'kind'.*row 2 has 'cat'"),
        ("kind,a\ncat,1\ncat,2\n", "text.*'kind'"),
        ("id,a\nx,1\n,2\ny,3\n", "empty cell at row 3, column 1.*an id"),
        ("a;b\n1.234;5\n2.345;6\n", "'1.234' at row 2, column 1.*--decimal"),
        ('a,b\n"1,234",0.5\n2,1.5\n', "'1,234' at row 2, column 1.*--decimal"),
        ("a;b\n0,5;0,25\n0.5;1\n", "'0.5' at row 3, column 1.*--decimal"),
        ("v\n0,5\n2,25\n", "two columns or one number"),
        ("0,5\n2,05\n", "two columns or one number"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 names at row 1"),
        ("400,410,420\n.5,.5,.5\n", "row 1.*--header"),
        ("0,1,2\n3,4,5\n", "row 1.*--header"),
        ('id,a\n"x,1\ny,2\n', "row 2"),
        ("gene,2019,2020\na,1,2\n", "row 1.*--header"),
        ("9.5,8.5,7.5,6.5,5.5,4.5,3.5,2.5\n1,2,1,2,1,2,1,2\n", "row 1.*--header"),
        ("a\tb\n1.234\t5\n987\t6\n", "'1.234' at row 2, column 1.*--decimal"),
        ("a,b\n", "no rows"),
        ("\n\n", "no rows"),
        ("", "no bytes"),
        (b"\x01\x00\x00\x02\x00\x00\x00\x07\x07\x00\x03", "binary"),
        (gzip.compress(CLEAN.encode() * 50, mtime=0)[:-20], "cut short"),
    ],
)
def test_bad_tables_are_refused_with_the_place(content, message, save, read):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_columns_are_chosen_by_name(save, read):
    path = save("id,a,b,c,kind\nx,1,2,3,cat\ny,4,5,6,dog\n")
    read(f"{path}::a..c").check([[1, 2, 3], [4, 5, 6]], "abc", "xy")
    read(f"{path}::c,a").check([[3, 1], [6, 4]], "ca", "xy")
    with pytest.raises(InputError, match=r"no column 'd'.*'kind'"):
        read(f"{path}::d")


def test_rows_are_counted_across_batches(save, read, monkeypatch):
    monkeypatch.setattr(text, "_BATCH_LINES", 7)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["a", "b"])
    frame.index = [f"s\n{row}" if row % 5 == 0 else f"s{row}" for row in range(400)]
    read(save(frame.to_csv())).check(frame, "ab", frame.index)
    with pytest.raises(InputError, match=r"row 482, column 3 \('b'\)"):
        read(save(frame.to_csv() + "last,1,\n"))


@settings(max_examples=60, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3),
        min_size=1,
        max_size=6,
    ),
    name=st.text('ab,;" \tñ.', max_size=6),
    dialect=st.sampled_from([",.", "\t.", ";,", "\t,", "|.", ",,"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_writes_is_read_back(rows, name, dialect, quoting, save, read):
    rows = [*rows, [0.5, 0.5, 0.5]]
    ids = [f"s{name}{row}" for row in range(len(rows))]
    content = io.StringIO()
    writer = csv.writer(content, delimiter=dialect[0], quoting=quoting)
    writer.writerow(["id", *"abc"])
    for key, row in zip(ids, rows, strict=True):
        writer.writerow([key, *(repr(value).replace(".", dialect[1]) for value in row)])
    read(save(content.getvalue())).check(rows, "abc", ids)


def test_limits(save, read, monkeypatch):
    monkeypatch.setattr(text_layout, "MAX_TEXT_COLUMNS", 2)
    with pytest.raises(InputError, match="3 columns, and the limit for text is 2"):
        read(save(CLEAN))
    with pytest.raises(InputError, match="id longer than the limit"):
        read(save(f"id,a\n{'x' * 1001},1\n"))
    with pytest.raises(InputError, match=r"Line 2 .* longer than the limit"):
        read(save(gzip.compress(b"a\n" + b"1" * (text_lines.MAX_LINE_CHARACTERS + 1), 1)))


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"delimiter": ",,"}, {"encoding": "klingon"}, {"header": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        ReadOptions(**options)


def test_read_text(save, tmp_path):
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le"):
        assert read_text(save('a = "é"\r\nb = 1\r'.encode(encoding))) == 'a = "é"\nb = 1\n'
    with pytest.warns(NCCAWarning, match="Windows-1252"):
        assert read_text(save('a = "é€"'.encode("cp1252"))) == 'a = "é€"'
    with pytest.raises(MissingInputError):
        read_text(tmp_path / "absent.toml")
