import json
import shutil
from argparse import ArgumentParser, Namespace

import numpy as np
import pytest
import zarr
from matplotlib.image import imread

from ncca_scale.datasets import make_noisy_digits
from ncca_scale.registry import estimator_class
from pipelines.paper import mnist, mnist_50k, mnist_columns, synthetic, table1, table2, trials

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")


def printed_table(capsys):
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    header, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(header[1:], map(float, row[1:]), strict=True)) for row in rows}


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    path = tmp_path_factory.mktemp("digits") / "store"
    store = zarr.open_group(path, mode="w")
    for seed, group in enumerate(["train", "tune_shared", "test_shared", "tune", "test"]):
        part = "test" if group in ("tune", "test") else "train"
        drawn = make_noisy_digits(1500 if group == "train" else 100, part, seed)
        for name, values in zip(("x", "y", "labels"), drawn, strict=True):
            store.create_array(f"{group}/{name}", data=values)
    return path


def test_table2_continues_from_what_it_has_kept(digits, tmp_path, capsys, monkeypatch):
    command = [str(digits), "--results", str(tmp_path), "--workers", "0"]
    table2.main([*command, "--columns", "pixels", "NCCA"])
    first = printed_table(capsys)
    for protocol in ("disjoint", "shared"):
        errors = first[f"{protocol}: SVM error, %"]
        assert errors["NCCA"] < errors["pixels"]

    monkeypatch.setattr(trials, "estimator_class", None)
    monkeypatch.setattr(mnist, "svm_error", None)
    table2.main([*command, "--columns", "NCCA"])
    assert printed_table(capsys) == {row: {"NCCA": cells["NCCA"]} for row, cells in first.items()}


def test_the_comparison_trains_on_a_subset(digits, tmp_path, capsys):
    sizes = ["--pairs", "400"]
    command = [str(digits), "--results", str(tmp_path), "--workers", "0", *sizes, "--tune-only"]
    mnist_50k.main([*command, "--columns", "NCCA"])
    assert list(printed_table(capsys)) == ["disjoint: fit, CPU seconds", "shared: fit, CPU seconds"]
    questions = [json.loads(p.read_text())["question"] for p in tmp_path.glob("*/*.json")]
    assert {question["rows"] for question in questions} == {400}
    assert {question.get("on") for question in questions} == {None, "tune", "tune_shared"}


def test_every_candidate_has_settings_that_its_method_accepts():
    parser = ArgumentParser()
    mnist_columns.add_size_options(parser, epochs=1)
    columns = mnist_columns.columns(parser.parse_args([]), "disjoint")
    sizes = Namespace(rank=10, widths=[8, 8], batch_size=10, epochs=1)
    others = table1.candidates(sizes, (273, 112)), synthetic.candidates(epochs=1)
    for name in ("CCA", "FKCCA", "NKCCA", "PLCCA", "NCCA", "DCCA"):
        for fit in (*columns[name].fits, *(f for each in others for f in each.get(name, []))):
            estimator_class(name.lower())(**fit)._check_settings()


def test_a_pilot_chooses_on_tuning_rows_and_other_data_starts_afresh(digits, tmp_path):
    def choose(store, counts):
        options = {"pairs": None, "results": tmp_path / "kept", "workers": 0, "memory_limit": None}
        experiment = mnist.Experiment(Namespace(store=store, **options))
        column = mnist.Column("cca", trials.grid(n_components=counts), [{}], pilot_rows=800)
        return experiment.choose(column, "disjoint")

    assert choose(digits, [1, 9]) == mnist.Candidate("cca", 1500, {"n_components": 9}, {})
    assert len(list(tmp_path.glob("kept/*/*.model"))) == 3
    zarr.open_array(shutil.copytree(digits, tmp_path / "other") / "train/x")[-1] = 0.5
    choose(tmp_path / "other", [9])
    assert len(list(tmp_path.glob("kept/*/*.model"))) == 5


def test_context_windows_stay_inside_their_utterance():
    frames = np.array([[1, 10], [2, 20], [3, 30], [4, 40], [5, 50]])
    assert table1.context_windows(frames, 3, np.array([7, 7, 7, 2, 2])).tolist() == [
        [1, 10, 1, 10, 2, 20],
        [1, 10, 2, 20, 3, 30],
        [2, 20, 3, 30, 3, 30],
        [4, 40, 4, 40, 5, 50],
        [4, 40, 5, 50, 5, 50],
    ]


def test_the_papers_frames_get_the_papers_split():
    frames = np.arange(51_000)
    parts = table1.split(frames, -frames)
    assert [len(x) for x, _ in parts] == [30_000, 10_000, 11_000]
    assert np.array_equal(np.sort(np.concatenate([-y for _, y in parts])), frames)
    assert all(np.array_equal(x, -y) for x, y in parts)


def test_table1_on_generated_frames(tmp_path, capsys):
    rng = np.random.default_rng(0)
    gesture = np.sin(np.arange(1000)[:, None] * [0.11, 0.047])
    for name, columns in (("acoustic", 10), ("articulatory", 5)):
        clean = gesture @ rng.standard_normal((2, columns))
        np.save(tmp_path / name, clean + 0.2 * rng.standard_normal(clean.shape))
    files = [str(tmp_path / "acoustic.npy"), str(tmp_path / "articulatory.npy")]
    sizes = ["--context", "3", "--rank", "60"]
    columns = ["CCA", "FKCCA", "NCCA"]
    table1.main(
        [*files, "--results", str(tmp_path), "--workers", "0", *sizes, "--columns", *columns]
    )
    totals = printed_table(capsys)["total correlation"]
    # Only two of the 15 components are linear; the others are functions of those two.
    assert totals["CCA"] + 4 < totals["NCCA"] <= 15
    assert totals["CCA"] + 2 < totals["FKCCA"]


def test_the_synthetic_figure(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(synthetic, "_PAIRS", 300)
    figure = tmp_path / "figure.png"
    synthetic.main(["--out", str(figure), "--columns", "NKCCA", "PLCCA"])
    assert min(printed_table(capsys)["test correlation"].values()) > 0.95
    assert imread(figure).std() > 0
    with pytest.raises(SystemExit):
        synthetic.main(["--out", str(figure)])
    assert "--overwrite" in capsys.readouterr().err


def test_a_wrong_store_gets_a_plain_message(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        table2.main([str(tmp_path / "absent"), "--results", str(tmp_path)])
    assert "ncca-scale dataset noisy-mnist" in capsys.readouterr().err
