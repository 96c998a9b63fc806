"""The demo, and the job files that go on from it, in a copy of their place in the checkout."""

import json
import re
import shutil
from pathlib import Path

import pytest
import zarr
from PIL import Image

from ncca_scale.jobs import demo
from tests.cli.support import cli, here, names

EXAMPLES = Path(__file__).parents[2] / "pipelines" / "jobs"


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    top = tmp_path_factory.mktemp("checkout")
    shutil.copytree(EXAMPLES, top / "pipelines" / "jobs")
    printed = here("demo", "--pairs", 2000, "--out", top / "demo-output").ok().out
    return top, printed


def run(top, name, *flags):
    return json.loads(cli("run", top / "pipelines" / "jobs" / name, "--json", *flags).ok().out)


def test_the_demo_shows_ncca_ahead_on_held_out_rows(checkout):
    top, printed = checkout
    accuracy = dict(re.findall(r"^(pixels|linear CCA|NCCACV) +\S+ +([\d.]+)%", printed, re.M))
    assert float(accuracy["NCCACV"]) > 10 + max(
        float(accuracy[n]) for n in ("pixels", "linear CCA")
    )
    with Image.open(top / "demo-output" / "embedding.png") as picture:
        assert len(picture.getcolors(2**24)) > 100


def test_a_second_demo_replaces_only_a_demo_and_only_on_request(checkout, monkeypatch):
    top, _ = checkout
    monkeypatch.chdir(top)
    assert demo._free_name() == "demo-output-2"
    assert demo._is_demo(str(top / "demo-output"))
    here("demo", "--out", "demo-output").refused(2, "--overwrite")
    here("demo", "--out", "pipelines", "--overwrite").refused(2, "never replaced")


def test_digits_and_then_nightly(checkout):
    top, _ = checkout
    results = run(top, "digits.toml")
    assert [result["step"] for result in results] == ["fit", "score", "embed", "embed", "report"]
    assert names(top / "results" / "digits") == [
        "model",
        "report.html",
        "test-x.zarr",
        "test-y.csv",
    ]
    assert zarr.open_array(top / "results" / "digits" / "test-x.zarr").shape == (2000, 9)
    assert "1 published" in run(top, "nightly.toml")[0]["summary"]
    assert run(top, "nightly.toml")[0]["summary"] == "Nothing new."


def test_noisy_mnist_is_valid(checkout):
    top, _ = checkout
    shutil.copytree(top / "demo-output" / "digits.zarr", top / "results" / "mnist.zarr")
    assert [step["step"] for step in run(top, "noisy-mnist.toml", "--dry-run")] == ["fit", "score"]
