"""The estimators among scikit-learn's tools."""

import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from ncca_scale import CCA, NCCA, NCCACV, PLCCA
from tests.dense import curved_pairs

X, Y = curved_pairs(200)
EXCEPTIONS = {"check_fit1d": "A 1-D view is one column, by design."}


class LinearCCA(CCA):
    """The checks take any class named CCA for scikit-learn's own, with ``transform(X, y)``."""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        NCCA(1, check=False),
        PLCCA(1, check=False),
        LinearCCA(1),
        NCCACV(1, grid={"n_neighbors": [15]}, check=False),
    ],
    ids=repr,
)
def test_scikit_learns_checks(estimator, monkeypatch):
    monkeypatch.setattr("ncca_scale.tuning.rungs.FOLDS", 1)
    results = check_estimator(estimator, expected_failed_checks=EXCEPTIONS, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), NCCA(2))
    search = GridSearchCV(pipeline, {"ncca__n_neighbors": [15, 2]}, cv=2)
    with pytest.warns(UserWarning, match="disconnected"):
        search.fit(X, Y)
    assert search.best_params_ == {"ncca__n_neighbors": 15}


def test_data_frames_in_and_out():
    frame = pd.DataFrame(X, columns=list("abcd"), index=[f"row{i}" for i in range(200)])
    model = clone(NCCA(2).set_output(transform="pandas"))
    out = model.fit_transform(frame, Y)
    assert list(out.columns) == ["ncca_0", "ncca_1"]
    assert out.index.equals(frame.index)
    pd.testing.assert_frame_equal(model.transform(frame[list("bacd")]), out)


def test_a_pickle_works_in_a_new_process(tmp_path):
    model = NCCA(2).fit(X, Y)
    joblib.dump((model, X, model.transform(X)), tmp_path / "model.joblib")
    code = (
        "import joblib, numpy; model, X, expected = joblib.load('model.joblib', mmap_mode='r');"
        "print(numpy.abs(model.transform(X) - expected).max())"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert np.float32(output) == 0
