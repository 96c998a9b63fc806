import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

from ncca_scale import load
from ncca_scale.baselines import ACE, DCCA, FKCCA, NKCCA
from ncca_scale.datasets import make_gaussian
from ncca_scale.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")

EXCEPTIONS = {"check_fit1d": "A 1-D view is one column, by design."}
each_method = pytest.mark.parametrize(
    "estimator",
    [
        FKCCA(1, rank=20),
        NKCCA(1, rank=20),
        ACE(1, n_neighbors=5, max_iter=2),
        DCCA(1, hidden_layers=(8,), epochs=1),
    ],
    ids=lambda estimator: type(estimator).__name__,
)


@each_method
def test_scikit_learns_checks(estimator):
    # The legacy checks refit dozens of times, and test code that all the methods share.
    legacy = isinstance(estimator, NKCCA)
    check_estimator(
        clone(estimator).set_params(check=False),
        legacy=legacy,
        expected_failed_checks=EXCEPTIONS,
        on_skip=None,
    )


@each_method
def test_a_loaded_model_maps_the_training_rows_to_their_embedding(estimator, tmp_path):
    x, y = make_gaussian(200)
    model = clone(estimator).fit(x, y, out=tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.get_params() == estimator.get_params()
    np.testing.assert_allclose(loaded.transform(x), model.embedding_x_, atol=1e-4)
    np.testing.assert_allclose(loaded.transform_y(y), model.embedding_y_, atol=1e-4)
    assert np.isfinite(loaded.transform([[1e30]])).all()


@pytest.mark.parametrize(
    "estimator",
    [FKCCA(2, rank=100), NKCCA(2, rank=400), ACE(1, n_neighbors=100, tol=2e-3)],
    ids=repr,
)
def test_many_blocks_on_workers_give_the_result_of_one_block(estimator, request):
    x, y = make_gaussian(1000)
    whole, streamed = clone(estimator).fit(x, y), clone(estimator)
    request.getfixturevalue("client")
    streamed._block_rows = 400
    # ACE starts from other noise, and stops near its limit.
    tolerance = 0.02 if isinstance(estimator, ACE) else 1e-3
    np.testing.assert_allclose(streamed.fit(x, y).embedding_x_, whole.embedding_x_, atol=tolerance)


@each_method
def test_a_missing_value_is_named(estimator):
    x, y = make_gaussian(50)
    y[7] = np.nan
    with pytest.raises(InputError, match=r"(?i)view y.*row 7"):
        clone(estimator).fit(x, y)


def test_tasks_do_not_load_scikit_learn():
    script = (
        "import sys; from ncca_scale.baselines import _alternation, _feature_cca, _network; "
        "sys.exit('sklearn' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
