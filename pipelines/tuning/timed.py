"""Tune on stored cases, with the package of the current folder. It uses only the public surface."""

import json
import os
import sys
import time
import warnings

import numpy as np


def main() -> None:
    sys.path.insert(0, os.getcwd())
    from ncca_scale import NCCACV
    from ncca_scale.evaluation import decorrelated_correlation

    warnings.simplefilter("ignore")
    NCCACV(1, effort=0.05).fit(*np.random.default_rng(0).normal(size=(2, 60, 3)))  # Imports.
    for path in sys.argv[1:]:
        case, started = np.load(path), time.process_time()
        model = NCCACV(int(case["n_components"])).fit(case["x"], case["y"])
        seconds = time.process_time() - started
        score = decorrelated_correlation(model.transform(case["f"]), model.transform_y(case["g"]))
        winner = model.info_["tuning"]["winner"]
        print(json.dumps({"score": score, "seconds": seconds, "winner": winner}))


if __name__ == "__main__":
    main()
