import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

from ncca_scale import NCCAWarning
from ncca_scale.baselines import ACE, _alternation
from ncca_scale.datasets import make_gaussian, make_spiral


def smoother(queries, rows, k):
    squared = cdist(queries, rows, "sqeuclidean") / rows.var(axis=0).sum()
    weights = np.exp(-squared / 0.5) * (squared <= np.sort(squared)[:, k - 1 : k])
    return weights / weights.sum(axis=1, keepdims=True)


def test_the_limit_is_the_leading_eigenspace_of_the_two_regressions():
    (x, y), (new, _) = make_gaussian(300), make_gaussian(40, random_state=1)
    values, vectors = linalg.eig(smoother(y, y, 40) @ smoother(x, x, 40))
    g = vectors[:, np.argsort(-np.abs(values))[1:3]].real
    f = smoother(x, x, 40) @ g
    angles = linalg.subspace_angles(f - f.mean(axis=0), g - g.mean(axis=0))

    model = ACE(2, n_neighbors=40, tol=1e-3)
    model.fit(x, y)
    assert model.info_["converged"]
    np.testing.assert_allclose(model.singular_values_, np.cos(angles)[::-1], atol=1e-3)
    np.testing.assert_allclose(np.cov(model.embedding_x_.T, bias=True), np.eye(2), atol=1e-4)
    expected = np.vstack([f, smoother(new, x, 40) @ g]) - f.mean(axis=0)
    assert linalg.subspace_angles(model.transform(np.vstack([x, new])), expected).max() < 3e-3


def test_small_steps_among_crowded_values_are_not_taken_for_convergence():
    with pytest.warns(NCCAWarning, match="did not converge"):
        model = ACE(1, n_neighbors=10, max_iter=40).fit(*make_spiral(1000, noise=0.005)[:2])
    assert model.info_["residual"] < model.tol


def test_an_interrupted_fit_continues_from_its_last_step(tmp_path, monkeypatch):
    views, remaining, steps = make_gaussian(300), _alternation._remaining, []
    whole = ACE(2, n_neighbors=40).fit(*views)

    def interrupt_once(changes):
        steps.append(len(changes))
        if len(steps) == 4:
            raise InterruptedError
        return remaining(changes)

    monkeypatch.setattr(_alternation, "_remaining", interrupt_once)
    model = ACE(2, n_neighbors=40, work_dir=tmp_path)
    with pytest.raises(InterruptedError):
        model.fit(*views)
    np.testing.assert_allclose(model.fit(*views).embedding_y_, whole.embedding_y_, atol=1e-5)
    assert steps[:6] == [1, 2, 3, 4, 4, 5]
