"""The manual's three examples, run as they are written."""

import gzip
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from sklearn.datasets import load_digits

from ncca_scale import NCCAWarning
from tests.cli.support import cli

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def run(tmp_path, monkeypatch, usual_refits):
    monkeypatch.chdir(tmp_path)

    def run(name):
        text, names = (DOCS / f"examples/{name}.md").read_text(), {}
        for language, code in re.findall("```(python|sh)\n(.*?)```", text, re.DOTALL):
            if language == "python":
                exec(code, names)
            for line in code.splitlines() if language == "sh" else ():
                cli(*shlex.split(line)[1:]).ok()
        assert {*re.findall(r"images/(.*?)\)", text)} == {
            each.name for each in Path().glob("*.png")
        }
        return text, names

    return run


def test_the_study(run):
    text, names = run("study")
    for component, row in names["summary"].iterrows():
        assert f"| {component} | {row.correlation:.2f} | {row.low:.2f} to {row.high:.2f} |" in text
    assert (names["summary"].p_value < 0.05).all()
    assert "triglycerides" in Path("loadings.csv").read_text()


def test_the_fields(run):
    with pytest.warns(NCCAWarning, match="at chance"):
        text, names = run("fields")
    model, first = names["model"], names["summary"].loc[1]
    assert (
        f"{model.singular_values_[0]:.2f} on the training winters and {first.correlation:.2f}"
        in text
    )
    assert f"a p of {first.p_value:.2f}" in text
    assert names["patterns"].dims == ("component", "lag", "latitude", "longitude")
    predicted = xr.load_dataarray("height.nc")
    assert predicted.sizes == names["height"].sizes
    np.testing.assert_array_equal(predicted.time, names["sst"].time)


def test_the_retrieval(run):
    """scikit-learn's digits, enlarged and turned a little, stand in for MNIST."""
    rng, images = np.random.default_rng(0), ndimage.zoom(load_digits().images[:700], (1, 3.5, 3.5))
    images = np.array([ndimage.rotate(each, rng.uniform(-9, 9), reshape=False) for each in images])
    Path("mnist").mkdir()
    for part, rows in (("train", images[:600]), ("t10k", images[600:])):
        content = bytes(16) + (15 * rows).clip(0, 255).astype(np.uint8).tobytes()
        Path(f"mnist/{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(content))
    _, names = run("retrieval")
    assert names["is_partner"][:, 0].mean() > 0.5
    np.testing.assert_array_equal(names["numbers"][:, 0], names["found"].ids[:, 0])
    np.testing.assert_allclose(names["scores"], names["found"].scores, 1e-4, 1e-2)
