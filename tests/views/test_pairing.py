import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.outputs import write_embedding
from ncca_scale.views import (
    ReadOptions,
    memory_view,
    open_incomplete_training,
    open_new,
    open_paired,
    open_training,
    pairing_of,
    read_labels,
    table,
)
from ncca_scale.views.pairing import matching

RANDOM = np.random.default_rng(0)
IDS = [f"s{row}" for row in range(40)]
X = pd.DataFrame(RANDOM.normal(size=(40, 2)), IDS, ["a", "b"])
Y = pd.DataFrame(RANDOM.normal(size=(40, 2)), IDS, ["c", "d"])
SHUFFLE = RANDOM.permutation(40)


def paired(x, y, job, **options):
    views = open_paired({"x": x, "y": y}, job, ReadOptions(**options))
    return [view.read(0, view.n_rows) for view in views]


def test_rows_are_matched_by_id_across_many_blocks(job, monkeypatch):
    monkeypatch.setattr(table, "PIECE_BYTES", 32)
    np.testing.assert_array_equal(paired(X, Y.iloc[SHUFFLE], job), [X, Y])
    assert not job.warnings

    x, y = open_paired({"x": X[:30], "y": Y[5:].sample(frac=1, random_state=0)}, job)
    np.testing.assert_array_equal([x.read(0, 40), y.read(0, 40)], [X[5:30], Y[5:30]])
    assert x.ids.read(0, 25).tolist() == y.ids.read(0, 25).tolist() == IDS[5:30]
    assert y.columns == ("c", "d")
    assert re.search(r"5 of the 30 rows of view x are unmatched.*'s0'", job.warnings[0])
    assert "10 of the 35 rows of view y" in job.warnings[1]


def test_any_number_of_views_follow_the_first(job):
    sources = {"x": X[:30], "y": Y.iloc[SHUFFLE], "rna": 2 * X[:4:-1], "plain": Y[:30].to_numpy()}
    views = open_paired(sources, job)
    assert views[2].name == "view rna"
    expected = [X[5:30], Y[5:30], 2 * X[5:30], Y[5:30]]
    np.testing.assert_array_equal([view.read(0, 40) for view in views], expected)
    with pytest.raises(InputError, match="No id is in all of view x, view y, view z"):
        open_paired({"x": X, "y": Y[:9], "z": Y[20:]}, job)


def test_sparse_rows_are_matched_and_stay_sparse(job):
    counts = (Y.to_numpy() > 0).astype(int)
    frame = pd.DataFrame.sparse.from_spmatrix(sp.csr_matrix(counts[SHUFFLE]), Y.index[SHUFFLE])
    np.testing.assert_array_equal(paired(X, frame, job)[1].toarray(), counts)


def test_numeric_ids_match_across_formats(tmp_path, job):
    codes = np.arange(1000, 1040)
    X.assign(code=codes).to_csv(tmp_path / "x.csv", index=False)
    y = Y.assign(code=codes.astype(float)).iloc[SHUFFLE]
    np.testing.assert_array_equal(paired(tmp_path / "x.csv", y, job, id_column="code"), [X, Y])
    y.to_csv(tmp_path / "y.csv", index=False, float_format=lambda value: repr(float(value)))
    files = tmp_path / "x.csv", tmp_path / "y.csv"
    np.testing.assert_array_equal(paired(*files, job, id_column="code"), [X, Y])
    assert not job.warnings


@pytest.mark.parametrize(
    ("position", "codes", "shared"),
    [
        (1, SHUFFLE, False),
        (2, np.arange(40) ** 2, False),
        (0, SHUFFLE * 17, False),
        (2, SHUFFLE * 17, True),
    ],
)
def test_a_numeric_id_is_never_silently_a_feature(position, codes, shared, job):
    x = X.copy()
    x.insert(position, "customer", codes)
    paired(x, Y.assign(customer=codes) if shared else Y, job)
    assert "'customer' is used as a feature, but looks like an id" in job.warnings[0]


def test_without_ids_on_both_sides_position_pairs(job):
    y = Y.iloc[SHUFFLE]
    for x in (X.to_numpy(), X.reset_index(drop=True)):
        np.testing.assert_array_equal(paired(x, y, job), [X, y])
    assert not job.warnings
    with pytest.raises(InputError, match="view x has 40 rows and view y has 39"):
        paired(X, Y.to_numpy()[1:], job)


def test_ids_that_only_count_do_not_shift_the_pairs(job):
    from_zero, from_one = X.set_axis(list(range(40))), Y.set_axis(list(range(1, 41)))
    np.testing.assert_array_equal(paired(from_zero, from_one, job), [X, Y])
    assert "paired by position" in job.warnings[0]
    shuffled = Y.set_axis(list(range(40))).iloc[SHUFFLE]
    np.testing.assert_array_equal(paired(from_zero, shuffled, job), [X, Y])


def test_repeated_ids(job):
    x, y = X.rename({"s7": "s3"}), Y.rename({"s7": "s3"})
    with pytest.raises(InputError, match=r"view y has 1 repeated id.*'s3' in samples 3 and 7"):
        paired(X, y, job)
    np.testing.assert_array_equal(paired(x, y, job), [X, Y])
    assert "repeated id" in job.warnings[0]


def test_ids_that_cannot_be_used(job):
    with pytest.raises(InputError, match=r"no id in common.*'s0'.*'S0'"):
        paired(X, Y.rename(str.upper), job)
    with pytest.raises(InputError, match="no id at row 2"):
        paired(X.rename({"s2": None}), Y, job)
    with pytest.raises(InputError, match=r"no column 'code'.*'a', 'b'"):
        paired(X.reset_index(drop=True), Y, job, id_column="code")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_ids_survive_an_output_that_is_read_again(suffix, tmp_path, job, read):
    ids, out = ["007", "=1+1", "SEPT2", "é", *IDS[4:]], tmp_path / f"out{suffix}"
    view = memory_view(X.set_axis(ids), "view x")
    write_embedding(out, view, np.sign, 2, job, overwrite=False, block_rows=9)
    read(out).check(np.sign(X), ["ncca_0", "ncca_1"], ids)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("digit\n0\n0\n1\n", [0, 0, 1]),
        ("0\n1\n1\n", [0, 1, 1]),
        ("0.5\n1.5\n", [0.5, 1.5]),
        ("kind\nbig cat\ndog\nbig cat\n", ["big cat", "dog", "big cat"]),
        ("cat\ndog\ncat\n", ["cat", "dog", "cat"]),
        ("kind\nA\nB\n0\nA\n", ["A", "B", "0", "A"]),
        ("id;kind\na;cat\nb;dog\n", ["cat", "dog"]),
        (",kind\n0,cat\n1,dog\n", ["cat", "dog"]),
        ("a,cat\nb,dog\nc,cat\n", ["cat", "dog", "cat"]),
    ],
)
def test_labels_in_text(content, labels, tmp_path):
    (tmp_path / "labels.csv").write_text(content)
    assert read_labels(tmp_path / "labels.csv").tolist() == labels


def test_labels_follow_the_rows_of_a_view():
    view, labels = memory_view(X, "view x"), pd.Series(range(40), IDS).iloc[SHUFFLE]
    np.testing.assert_array_equal(read_labels(labels, rows_of=view), np.arange(40))
    with pytest.raises(InputError, match="no label for the id 's4'"):
        read_labels(labels.drop("s4"), rows_of=view)
    with pytest.raises(InputError, match="3 labels for the 40 rows"):
        read_labels([1, 2, 3], rows_of=view)
    with pytest.warns(NCCAWarning, match="paired by position"):
        read_labels(labels.set_axis(list(range(40))), rows_of=view)
    for bad in ([1, np.nan], ["a", None], np.ones((2, 2))):
        with pytest.raises(InputError, match=r"row 1|shape"):
            read_labels(bad)


def test_pairing_by_position_is_said(job, caplog):
    with caplog.at_level("INFO", "ncca_scale"):
        views = open_paired({"x": X.to_numpy(), "y": Y}, job)
    assert pairing_of(views) == "Rows were paired by position, since only view y has ids."
    assert pairing_of(views) in caplog.messages
    assert pairing_of(open_paired({"x": X, "y": Y}, job)) == "Rows were paired by id."


@pytest.mark.parametrize(
    ("ours", "theirs", "how"),
    [
        ("s{}", "S{}", "case"),
        ("s{}-1", "s{}", "a suffix"),
        ("s_{}", "S.{}-2", "a suffix"),
        ("s{}-1", "s{}_rna", "a suffix"),
    ],
)
def test_ids_that_nearly_match(ours, theirs, how, job):
    x, y = X.set_axis(map(ours.format, range(40))), Y.set_axis(map(theirs.format, range(40)))
    with pytest.raises(InputError, match=f"differ by {how}.*--loose-ids"):
        paired(x, y.iloc[SHUFFLE], job)
    np.testing.assert_array_equal(paired(x, y.iloc[SHUFFLE], job, loose_ids=True), [X, Y])


def test_loose_ids_never_merge_samples(job):
    x = X.set_axis([f"c{row // 2}-{row % 2}" for row in range(40)])
    with pytest.raises(InputError, match="no id in common"):
        paired(x, Y.set_axis([f"c{row}" for row in range(40)]), job, loose_ids=True)


def test_few_matches_suggest_a_mix_up(job):
    paired(X, Y.set_axis([f"s{row}" for row in range(38, 78)]), job)
    assert re.search(r"Only 2 ids \(5.0%\).*usually means a mix-up", job.warnings[0])


def test_matching_has_a_limit_unless_the_order_is_the_same(job, monkeypatch):
    monkeypatch.setattr(matching, "MAX_MATCHED_ROWS", 39)
    np.testing.assert_array_equal(paired(X, Y, job), [X, Y])
    with pytest.raises(InputError, match="limit for matching them is 39 rows"):
        paired(X, Y[::-1], job)


def test_samples_in_columns(tmp_path, job):
    y = Y.assign(e=Y.c + 1, f=Y.d + 1)
    y.iloc[SHUFFLE].T.to_csv(path := tmp_path / "y.csv")
    for sources, options in (
        ((X, path), {}),
        ((X.T, y.iloc[SHUFFLE]), {}),
        ((X.T, path), {}),
        ((X.to_numpy().T, y), {"transpose": "x"}),
        (
            (X.T.set_axis(range(5, 85, 2), axis=1), y.set_axis(range(5, 85, 2))[::-1].T),
            {"transpose": True},
        ),
    ):
        np.testing.assert_array_equal(np.hstack(paired(*sources, job, **options)), np.c_[X, y])
    assert not job.warnings
    _, trained = open_training({"x": X, "y": path}, job, ReadOptions())
    new = open_new(path, "view y", trained.schema, ReadOptions(), job)
    np.testing.assert_array_equal(new.read(0, 40), y.iloc[SHUFFLE])
    with pytest.raises(InputError, match=r"no id in common.*--transpose"):
        paired(X, path, job, transpose=False)


def test_other_samples_of_the_same_features_are_not_transposed(job):
    wide = pd.DataFrame(RANDOM.normal(size=(40, 30)), IDS).add_prefix("gene")
    with pytest.raises(InputError, match="no id in common"):
        paired(wide[:25], wide[25:], job)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_long_form(ending, tmp_path, job):
    long = Y.rename_axis("who").reset_index().melt("who", var_name="what").assign(unit="kg")
    long, path = long.sample(frac=1, random_state=0), tmp_path / f"y.{ending}"
    getattr(long, f"to_{ending}")(path, index=False)
    names = "who,what,value"
    np.testing.assert_array_equal(paired(X, path, job, long_form=names), [X, Y])
    with pytest.raises(InputError, match="--long-form"):
        paired(X, path, job)
    with pytest.raises(InputError, match=r"NaN.*impute"):
        paired(X, long[1:], job, long_form=names)
    with pytest.raises(InputError, match="several values of"):
        paired(X, pd.concat([long, long[:1]]), job, long_form=names)
    with pytest.raises(InputError, match="No view has the columns 'what', 'amount'"):
        paired(X, path, job, long_form="who,what,amount")


def test_samples_that_some_views_lack_can_be_kept(job):
    plain = Y[:30].to_numpy(copy=True)
    plain[4] = np.nan
    sources = {"x": X[:30], "y": Y[35:9:-1], "z": X.iloc[[39, 33, 2]], "plain": plain}
    views, present = open_incomplete_training(sources, job, ReadOptions())
    samples = np.array([*IDS[:30], *IDS[35:29:-1], "s39"])
    for at, truth in enumerate([X, Y, X, Y]):
        np.testing.assert_array_equal(views[at].read(0, 40), truth.loc[samples[present[:, at]]])
    assert present.sum(axis=0).tolist() == [30, 26, 3, 29]
