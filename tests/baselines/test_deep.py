import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.optimize import approx_fprime

from ncca_scale import CCA, NCCAWarning, load
from ncca_scale.baselines import DCCA, _network, _pairs
from ncca_scale.datasets import make_gaussian
from ncca_scale.errors import InputError, PlanError


def test_the_objectives_gradient_is_that_of_finite_differences():
    outputs, ridges = list(np.random.default_rng(0).normal(size=(2, 20, 3))), (0.1, 0.01)
    _, gradients = _network.total_correlation(outputs, ridges)

    def value(flat):
        return _network.total_correlation(list(flat.reshape(2, 20, 3)), ridges)[0]

    expected = approx_fprime(np.ravel(outputs), value, 1e-7)
    np.testing.assert_allclose(np.ravel(gradients), expected, atol=1e-6)


def test_sorted_blocks_give_the_gaussians_correlations(monkeypatch):
    monkeypatch.setattr(_pairs, "_BUCKET_ROWS", 500)
    x, y = make_gaussian(6000)
    order = np.argsort(x[:, 0])
    model = DCCA(2, hidden_layers=(32, 32), epochs=4, batch_size=200, learning_rate=5e-3)
    model._block_rows = 1000
    found = model.fit(x[order], y[order]).correlations(*make_gaussian(20_000, random_state=1))
    np.testing.assert_allclose(found, [0.8, 0.64], atol=0.025)


def test_linear_networks_reach_cca(tmp_path):
    x, noise = np.random.default_rng(0).standard_normal((2, 500, 4))
    y = x * [2, 0.3, 0, 0] + noise
    model = DCCA(1, hidden_layers=(), epochs=20, batch_size=100, learning_rate=0.1).fit(x, y)
    exact = CCA(1).fit(x, y)
    best = np.cos(subspace_angles(x - x.mean(axis=0), y - y.mean(axis=0)).min())
    assert best - 5e-4 < model.score(x, y) <= best + 1e-6
    # That of minibatches has their sampling error too.
    assert model.info_["training_correlations"][-1] == pytest.approx(best, abs=0.005)
    model.save(tmp_path / "model")
    assert abs(np.mean(load(tmp_path / "model").transform(x) * exact.embedding_x_)) > 0.999


def test_a_component_that_training_could_not_see_is_reported():
    x, noise = np.random.default_rng(0).standard_normal((2, 2000, 2))
    with pytest.warns(NCCAWarning, match="1 of the 2 components"):
        DCCA(2, hidden_layers=(), epochs=1, batch_size=100).fit(x, x * [1, 0] + noise)


def test_an_interrupted_fit_continues_from_its_last_epoch(tmp_path, monkeypatch):
    views, minibatches, epochs = make_gaussian(300), _network._minibatches, []
    model = DCCA(
        1, hidden_layers=((8,), ()), epochs=4, batch_size=50, learning_rate=0.05, check=False
    )
    whole = model.fit(*views).embedding_x_

    def interrupt_once(pairs, size, seed, epoch):
        epochs.append(epoch)
        if len(epochs) == 3:
            raise InterruptedError
        return minibatches(pairs, size, seed, epoch)

    monkeypatch.setattr(_network, "_minibatches", interrupt_once)
    with pytest.raises(InterruptedError):
        model.set_params(work_dir=tmp_path).fit(*views)
    np.testing.assert_allclose(model.fit(*views).embedding_x_, whole, atol=1e-5)
    assert epochs == [0, 1, 2, 2, 3]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"hidden_layers": (8, 0)}, InputError, "hidden_layers is 0"),
        ({"hidden_layers": ((8,), (8,), (8,))}, InputError, "one for each view"),
        ({"hidden_layers": ()}, InputError, "Too many components"),
        ({"batch_size": 4}, InputError, "batch_size is 4"),
        ({"learning_rate": 1e30}, InputError, "diverged"),
        ({"hidden_layers": (10**5, 10**5)}, PlanError, "MiB would do"),
    ],
)
def test_bad_settings_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        DCCA(2, **settings).fit(*make_gaussian(50))
