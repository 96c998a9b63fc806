import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ncca_scale import NCCA, load
from ncca_scale.cli import main
from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.evaluation import write_report
from ncca_scale.evaluation.pictures import figures, sample
from ncca_scale.evaluation.pictures.colours import colour_by
from ncca_scale.model import folder
from ncca_scale.registry import METHODS, estimator_class
from ncca_scale.views import spread_rows

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source = path.read_text()
        self.tags, self.texts = [], []
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def text(self):
        return " ".join("".join(self.texts).split())

    @property
    def headings(self):
        return re.findall("<h2>(.*)</h2>", self.source)

    @property
    def components(self):
        table = re.search('<table id="components">.*?</table>', self.source, re.DOTALL)[0]
        return np.array(re.findall(r"<td[^>]*>(.*?)</td>", table), float).reshape(-1, 3)


def pairs(n_rows, seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n_rows, 3))
    return shared + 0.3 * rng.normal(size=shared.shape), np.tanh(shared) + rng.random(shared.shape)


@pytest.fixture(scope="module")
def model():
    return NCCA(2, significance=True).fit(*pairs(200, 0))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "report.html"


def test_the_page_is_complete_true_and_self_contained(model, out):
    x, y = pairs(60, 1)
    write_report(model, out, x, y, labels=x[:, 0] > 0)
    page = Page(out)
    assert {
        *("Spectrum", "Held-out correlations", "Embedding of view x", "f against g"),
        *("Views and neighbour search", "Convergence", "Time and memory by stage", "Settings"),
        *("Is it real?", "Top loadings of view y", "Predicted against true"),
    } <= set(page.headings)
    assert f"noise floor, {model.info_['noise_floor']:.3f}" in page.text
    assert "t-SNE" in page.text
    assert page.headings.index("Is it real?") < page.headings.index("Embedding of view x")
    assert "A star marks a stable column" in page.text
    held = model.info_["held_out"]
    lead = f"Held-out correlation{held['total']:.2f} of 2 Of linear CCA"
    lead += f"{held['linear_total']:.2f}"
    assert page.text.index(lead) < page.text.index("Score")
    f, g = model.transform(x), model.transform_y(y)
    truth = [np.corrcoef(f[:, i], g[:, i])[0, 1] for i in range(2)]
    assert_allclose(page.components[:, 1:], np.c_[model.singular_values_, truth], atol=1e-4)

    assert not re.search(r"://|<script|<link|@import|url\(", page.source)
    pictures = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(pictures) == 10
    for picture in pictures:
        svg = base64.b64decode(picture.removeprefix("data:image/svg+xml;base64,"))
        assert ElementTree.fromstring(svg).tag.endswith("svg")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_report(method, out, monkeypatch):
    if method != "ncca":  # Drawing is slow, and depends on no method.
        monkeypatch.setattr(figures, "as_url", lambda _: "")
    views = [pairs(60, 0)] if method == "multincca" else pairs(60, 0)
    fitted = estimator_class(method)(1, **({"epochs": 1} if method == "dcca" else {})).fit(*views)
    write_report(fitted, out)
    page = Page(out)
    assert "Training correlations" in page.headings
    assert ("Recall" in page.text) == (method in ("ncca", "multincca", "plcca", "ace"))
    assert "--significance" in page.text
    assert not re.search(r"\b(None|nan)\b", page.text)


def test_training_rows_are_not_called_held_out(model):
    assert not sample.draw_sample(model, *pairs(200, 0), None).held_out
    assert sample.draw_sample(model, *pairs(200, 1), None).held_out


def test_names_and_labels_stay_text_and_credentials_stay_out(out):
    names = ["<b>width</b> & more", r"$\frac{ cost$", '"größe" 大小 {{ 1 }}']
    x, y = pairs(60, 0)
    fitted = NCCA(1).fit(pd.DataFrame(x, columns=names), y)
    fitted.info_["warnings"].append("s3://me:hunter2@bucket/x.zarr?token=swordfish lacks chunks.")
    write_report(fitted, out, labels=np.resize([f"{name}!" for name in names], 60))
    page = Page(out)
    assert ", ".join(names) in page.text
    assert all(f"{name}!" in page.texts for name in names)
    assert "b" not in [tag for tag, _ in page.tags]
    assert "lacks chunks" in page.text
    assert not re.search("hunter2|swordfish", page.source)


def test_many_labels_get_a_ramp_or_a_short_key():
    assert colour_by(np.linspace(-1, 4, 50), 50).ramp == ("-1", "4")
    colouring = colour_by(np.array([*map(str, range(50)), "z", "z"]), 52)
    key = dict(colouring.classes)
    assert (len(key), key["z"]) == (21, colouring.rows[-1])
    assert "31 rarer labels" in key


def test_a_large_stored_model_is_sampled_with_its_labels_in_step(model, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_MOST_ROWS", 30)
    monkeypatch.setattr(folder, "IN_MEMORY_BYTES", 0)
    model.save(tmp_path / "model")
    stored, (x, y) = load(tmp_path / "model"), pairs(90, 1)
    for views, f in [((None, None), model.embedding_x_), ((x, y), model.transform(x))]:
        drawn = sample.draw_sample(stored, *views, labels=np.arange(len(f)))
        assert len(set(drawn.labels)) == 30
        assert_allclose(drawn.f, f[drawn.labels], atol=1e-5)


@pytest.mark.parametrize(("n_rows", "chunk"), [(7, 3), (10**9, 1), (10**9 + 1, 5000), (30001, 10)])
def test_a_sample_is_bounded_and_spread_out(n_rows, chunk):
    rows = spread_rows(n_rows, chunk, 20_000, 256, 0)
    assert len(np.unique(rows)) == len(rows) >= min(n_rows, 19_990)
    assert len(rows) <= 20_000
    assert len(np.unique(rows // chunk)) <= max(256, 20_000 // chunk + 1)
    assert 0 <= rows[0] < 0.1 * n_rows < 0.8 * n_rows < rows[-1] < n_rows


def test_bad_input_writes_nothing(model, out):
    x, y = pairs(30, 1)
    for arguments, message in [
        ((x,), "both views"),
        ((x, y[:, :2]), "number of columns"),
        ((x, y, np.arange(29)), "29 labels"),
        ((None, None, np.arange(30)), "200 training rows"),
    ]:
        with pytest.raises(InputError, match=message):
            write_report(model, out, *arguments)
    with pytest.raises(InputError, match=r"\.html"):
        write_report(model, out.with_suffix(".npy"))
    assert not list(out.parent.iterdir())
    out.write_text("<p>My own page</p>")
    with pytest.raises(OutputExistsError, match="never replaced"):
        write_report(model, out, overwrite=True)


def test_the_command_replaces_a_report_only_when_told(model, tmp_path, out):
    model.save(tmp_path / "model")
    for name, values in zip("xy", pairs(9, 1), strict=True):
        np.save(tmp_path / name, values)
    (tmp_path / "kinds.csv").write_text("kind\n" + "oak\nelm\nash\n" * 3)
    paths = [str(tmp_path / name) for name in ("model", "x.npy", "y.npy")]
    command = ["report", *paths, f"--labels={tmp_path / 'kinds.csv'}", f"--out={out}"]
    out.write_text('<meta name="generator" content="ncca-scale report">')
    assert [main(command), main([*command, "--overwrite"])] == [2, 0]
    assert {"oak", "elm", "ash"} <= set(Page(out).texts)
