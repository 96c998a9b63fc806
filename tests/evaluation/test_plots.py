"""The figures show the model's own numbers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from ncca_scale import NCCA, evaluation
from ncca_scale.errors import InputError
from tests.dense import curved_pairs

X, Y = (
    pd.DataFrame(v, columns=[f"${v.shape[1]}<{i}$" for i in range(v.shape[1])])
    for v in curved_pairs(500)
)


@pytest.fixture(scope="module")
def model():
    return NCCA(2).fit(X[:300], Y[:300])


def test_the_embedding_has_a_point_and_a_colour_for_each_row(model):
    labels = np.where(model.embedding_x_[:, 0] > 0, "right", "left")
    for rows in (None, X[:300]):
        figure = evaluation.plot_embedding(model, rows, labels)
        [dots] = figure.axes[0].collections
        np.testing.assert_allclose(
            np.sort(dots.get_offsets(), 0), np.sort(model.embedding_x_, 0), atol=1e-4
        )
        assert len(np.unique(dots.get_facecolors()[dots.get_offsets()[:, 0] > 0], axis=0)) == 1
        assert [text.get_text() for text in figure.legends[0].texts] == ["left", "right"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_held_out_correlations_have_their_limits_and_stand_beside_linear_ccas(model):
    [axes], table = evaluation.plot_held_out(model).axes, model.summary()
    drawn = {line.get_label(): [*line.get_ydata()] for line in axes.lines}
    assert drawn["linear CCA"] == model.info_["held_out"]["linear"]
    assert drawn["p < 0.05"] == [*table.correlation]
    limits = np.array(axes.collections[0].get_segments())[:, :, 1]
    np.testing.assert_array_equal(limits, table[["low", "high"]])
    with pytest.raises(InputError, match="check=True"):
        evaluation.plot_held_out(NCCA(2, check=False).fit(X, Y))


def test_loadings_are_the_largest_by_name(model):
    axes = evaluation.plot_loadings(model, "y", top=2).axes[1]
    shown = {
        name.get_text(): bar.get_width()
        for name, bar in zip(axes.get_yticklabels(), axes.patches, strict=True)
    }
    loadings = model.loadings("y")["ncca_1"]
    assert shown == pytest.approx(loadings[loadings.abs().nlargest(2).index].to_dict())


def test_predictions_are_titled_by_their_fit(model):
    [axes] = evaluation.plot_predictions(model, X[300:], Y[300:], [Y.columns[1]]).axes
    expected = r2_score(Y.iloc[300:, 1], model.predict(X[300:])[:, 1])
    assert axes.get_title("left") == f"{Y.columns[1]},  R² = {expected:.2f}"
    with pytest.raises(InputError, match="no columns"):
        evaluation.plot_predictions(model, X, Y, ["other"])


def test_a_notebook_shows_the_check(model):
    assert (
        f"{model.info_['held_out']['total']:.2f} in all" in model._repr_mimebundle_()["text/html"]
    )
    assert "Held-out" not in NCCA()._repr_html_()
