import json

import pytest

from ncca_scale import CCA
from tests.cli.support import assert_same_model, cli, make_pair, names, write_pair

JOB = """
model = "modèle"
[inputs]
x = "x.zarr"
y = "y.zarr"
[method]
name = "cca"
n_components = 2
pca = [3, "none"]
[cluster]
workers = 0
[fit]
[score]
x = "x.zarr"
y = "y.zarr"
[[embed]]
input = "x.zarr"
out = "e.npy"
"""
INPUTS = ["job.toml", "x.zarr", "y.zarr"]


@pytest.fixture
def run(tmp_path):
    write_pair(tmp_path)

    def run(text, *flags, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return cli("run", tmp_path / "job.toml", *flags)

    return run


def test_steps_run_in_order_with_paths_from_the_file(run, tmp_path):
    outcome = run(JOB, "--json", "--log-json").ok()
    expected = CCA(2, pca=(3, None)).fit(*make_pair())
    assert_same_model(tmp_path / "modèle", expected)
    results = json.loads(outcome.out)
    assert [result["step"] for result in results] == ["fit", "score", "embed"]
    assert results[1]["score"] == pytest.approx(expected.score(*make_pair()), abs=1e-5)
    logged = [json.loads(line) for line in outcome.err.splitlines()]
    assert [
        {"step": line["step"], **line["result"]} for line in logged if "result" in line
    ] == results

    run(JOB).refused(2, "modèle exists")
    again = run(JOB, "--only", "embed", "--overwrite", "--json").ok()
    assert json.loads(again.out) == results[2:]
    run(JOB, "--only", "report").refused(2, "no report step")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_dry_run_writes_nothing_however_the_file_was_saved(run, tmp_path, encoding):
    steps = run(JOB.replace("\n", "\r\n"), "--dry-run", "--json", encoding=encoding).ok()
    assert [step["model"] for step in json.loads(steps.out)] == [str(tmp_path / "modèle")] * 3
    assert names(tmp_path) == INPUTS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[score]", "[scroe]", "no key scroe. Did you mean score?"),
        ("workers", "wrokers", "[cluster] has no key wrokers. Did you mean workers?"),
        ("n_components", "components", "Did you mean n_components?"),
        ("n_components = 2", "n_components = -2", "n_components"),
        ('"cca"', '"ccca"', "no method 'ccca'"),
        ("workers = 0", "workers = true", "workers must be a whole number"),
        ("workers = 0", 'memory_limit = "lots"', "[cluster]: The memory limit"),
        ('out = "e.npy"', "", "[[embed]] number 1 needs out"),
        ('out = "e.npy"', 'out = "e.npy"\nview = 1.5', "view must be text"),
        ('out = "e.npy"', 'out = "e.txt"', ".parquet"),
        ('out = "e.npy"', 'out = "modèle"', "Two outputs"),
        ('input = "x.zarr"', 'input = "absent.zarr"', "absent.zarr) does not exist"),
        ('out = "e.npy"', 'out = ""', "out must be text in quotes"),
        ('out = "e.npy"', "out = 2024-01-02", "out must be text in quotes"),
        ('"e.npy"', '"e.npy"\n[[embed]]\ninbox = "i"\noutbox = "o"\nsettle = -1', "2: settle must"),
        ("[inputs]", "[inputs]\nid_colum = 'a'", "Did you mean id_column?"),
        ("[inputs]", "[inputs]\ndecimal = ';'", "[inputs]: decimal must be"),
        ('model = "modèle"', 'model = "m"\nreport = 3', "report must be a table"),
        ("[fit]", "", "need a [fit] table"),
        ("[fit]", "[fit", "line 12"),
        (JOB, 'model = "m"', "There is no step"),
    ],
)
def test_a_mistake_anywhere_stops_the_job_before_its_first_step(run, tmp_path, old, new, message):
    run(JOB.replace(old, new)).refused(2, message)
    assert names(tmp_path) == INPUTS


def test_all_mistakes_are_listed_at_once(run):
    text = JOB.replace("workers", "wrokers").replace("pca", "pac").replace("out =", "otu =")
    run(text).refused(2, "wrokers", "pac", "otu")


def test_an_inbox_takes_every_option_of_the_command(run, tmp_path):
    switches = dict.fromkeys(("allow_fill", "redo_changed", "accept_model", "ignore_known"), True)
    keys = "".join(f"{key} = true\n" for key in switches)
    text = f'{JOB}[[embed]]\ninbox = "x.zarr"\noutbox = "out"\n{keys}'
    declared = json.loads(run(text, "--dry-run", "--json").ok().out)[-1]
    assert declared.items() >= {**switches, "outbox": str(tmp_path / "out")}.items()
