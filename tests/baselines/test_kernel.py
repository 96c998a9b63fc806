import re

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

from ncca_scale import CCA, NCCAWarning
from ncca_scale.baselines import FKCCA, NKCCA
from ncca_scale.datasets import make_gaussian, make_spiral
from ncca_scale.errors import InputError, PlanError
from ncca_scale.runtime import engine


def dense_kcca(views, new_views, bandwidths, ridges, n_components):
    """The dual problem on centred kernel matrices, as a generalised eigenproblem."""
    n = len(views[0])
    grams, new_grams = [], []
    for rows, new, bandwidth in zip(views, new_views, bandwidths, strict=True):
        scale = 2 * bandwidth**2 * rows.var(axis=0).sum()
        kernel = np.exp(-cdist(np.vstack([rows, new]), rows, "sqeuclidean") / scale)
        kernel = (kernel - kernel[:n].mean(axis=0)) @ (np.eye(n) - 1 / n)
        grams.append(kernel[:n])
        new_grams.append(kernel[n:])
    inverses = [linalg.inv(k + n * r * np.eye(n)) for k, r in zip(grams, ridges, strict=True)]
    squares, vectors = linalg.eig(inverses[0] @ grams[1] @ inverses[1] @ grams[0])
    top = np.argsort(-squares.real)[:n_components]
    alpha = vectors[:, top].real
    beta = inverses[1] @ grams[0] @ alpha
    duals = zip(grams, new_grams, (alpha, beta), strict=True)
    return np.sqrt(squares[top].real), [new @ w / (k @ w).std(axis=0) for k, new, w in duals]


def test_nystrom_at_full_rank_is_exact_kernel_cca():
    views, new = make_spiral(200)[:2], make_spiral(50, random_state=1)[:2]
    values, (f, g) = dense_kcca(views, new, (0.4, 0.7), (1e-3, 1e-2), 3)
    model = NKCCA(3, bandwidth=(0.4, 0.7), ridge=(1e-3, 1e-2)).fit(*views)
    signs = np.sign(np.sum(f * model.transform(new[0]), axis=0))
    np.testing.assert_allclose(model.singular_values_, values, atol=1e-5)
    np.testing.assert_allclose(model.transform(new[0]), f * signs, atol=1e-3)
    np.testing.assert_allclose(model.transform_y(new[1]), g * signs, atol=1e-3)


def test_fourier_features_approach_exact_kernel_cca():
    views = make_gaussian(200)
    values, (f, _) = dense_kcca(views, views, (0.7, 0.7), (3e-2, 3e-2), 2)
    model = FKCCA(2, rank=700, bandwidth=0.7, ridge=3e-2).fit(*views)
    np.testing.assert_allclose(model.singular_values_, values, atol=0.015)
    assert np.abs(np.mean(f * model.embedding_x_, axis=0)).min() > 0.995


def test_linear_kernels_give_cca():
    x, y, _ = make_spiral(300)
    model = NKCCA(2, kernel="linear", ridge=1e-10).fit(x, y)
    np.testing.assert_allclose(model.embedding_y_, CCA(2).fit(x, y).embedding_y_, atol=1e-3)


def test_components_beyond_the_views_rank_are_zero_and_reported():
    classes = np.arange(300) % 3
    with pytest.warns(NCCAWarning, match="Only 2 of 4"):
        model = NKCCA(4, rank=100).fit(np.eye(3)[classes], classes**2)
    np.testing.assert_allclose(model.correlations(np.eye(3), [0, 1, 4]), [1, 1, 0, 0], atol=1e-4)


def test_the_limit_that_a_refusal_names_is_enough(monkeypatch):
    def fit(mebibytes):
        resources = engine.Resources(1, 1, mebibytes * 2**20)
        monkeypatch.setattr(engine, "in_process_resources", lambda: resources)
        return FKCCA(1, rank=(1500, 10)).fit(*make_gaussian(100))

    with pytest.raises(PlanError, match="would do") as refusal:
        fit(320)
    needed = int(re.search(r"(\d+)MiB would do", str(refusal.value))[1])
    with pytest.raises(PlanError):
        fit(needed - 64)
    assert fit(needed).singular_values_[0] > 0.7


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 1}, "Too many components"),
        ({"kernel": "linear"}, "Too many components"),
        ({"kernel": "cubic"}, "kernel is 'cubic'"),
        ({"ridge": 0}, "ridge is 0"),
        ({"bandwidth": "adaptive"}, "bandwidth is 'adaptive'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        NKCCA(2, **settings).fit(*make_gaussian(50))
