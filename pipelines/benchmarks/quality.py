"""NCCACV with no settings against a tuned NKCCA, by the sum of correlations on test rows.

python -m pipelines.benchmarks.quality [--mfeat FOLDER] [--methods ...] [CASE ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import GridSearchCV, ShuffleSplit, train_test_split

from ncca_scale import CCA, NCCA, NCCACV, NCCAWarning
from ncca_scale.baselines import NKCCA
from ncca_scale.datasets import make_noisy_digits

Case = tuple[np.ndarray, np.ndarray, int]
_KERNEL_GRID = {
    "bandwidth": [0.5, 1, 2, 4],
    "ridge": [1e-5, 1e-4, 1e-3, 1e-2],
    "standardize": [False, True],
}


def cases(mfeat: Path | None) -> dict[str, Case]:
    rng = np.random.default_rng(0)
    images, tumours = load_digits().images, load_breast_cancer().data
    left, right = images[:, :, :4].reshape(-1, 32), images[:, :, 4:].reshape(-1, 32)
    wild = rng.random((len(left), 1)) < 0.01
    shared = rng.standard_normal((4000, 3))
    weak = [
        np.hstack([0.7 * shared, np.zeros((4000, 17))]) + rng.standard_normal((4000, 20))
        for _ in "xy"
    ]
    found = {
        "digit halves": (left, right, 5),
        "badly scaled": (
            left * 10 ** rng.uniform(-2, 2, 32),
            right * 10 ** rng.uniform(-2, 2, 32),
            5,
        ),
        "outliers": (
            left + wild * rng.normal(0, 60, left.shape),
            right + np.roll(wild, 1) * rng.normal(0, 60, left.shape),
            5,
        ),
        "noisy digits": (*make_noisy_digits(2500)[:2], 6),
        "tumours": (tumours[:, :10], tumours[:, 20:], 4),
        "weak Gaussian": (weak[0], weak[1], 3),
    }
    if mfeat is not None:
        fou, kar = (
            np.loadtxt(mfeat / f"{name}.csv", delimiter=",", skiprows=1) for name in ("fou", "kar")
        )
        found["mfeat"] = fou, kar, 8
    return found


def held_out_score(method: str, case: Case) -> tuple[float, object]:
    """Return the score on a quarter of the rows, and the settings chosen on the others."""
    X, X_test, Y, Y_test = train_test_split(*case[:2], test_size=0.25, random_state=0)
    split = ShuffleSplit(1, test_size=0.2, random_state=0)
    model = {
        "cca": CCA(case[2]),
        "nkcca": GridSearchCV(NKCCA(case[2], rank=600), _KERNEL_GRID, cv=split),
        "ncca": NCCA(case[2]),
        "nccacv": NCCACV(case[2]),
    }[method].fit(X, Y)
    return model.score(X_test, Y_test), getattr(model, "best_params_", "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="case")
    parser.add_argument("--mfeat", type=Path, help="a folder with UCI's fou.csv and kar.csv")
    parser.add_argument("--methods", nargs="+", default=["cca", "nkcca", "ncca", "nccacv"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", NCCAWarning)
    for name, case in cases(arguments.mfeat).items():
        if name in (arguments.names or [name]):
            for method in arguments.methods:
                score, chosen = held_out_score(method, case)
                print(f"{name:<14}{method:<7}{score:5.2f} of {case[2]}  {chosen}", flush=True)
