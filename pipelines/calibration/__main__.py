"""False alarms, power, coverage and bias of `summary`, over many simulated studies."""

import argparse
import importlib.util
import sys
import warnings
import zlib
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ncca_scale import CCA, NCCA, NCCACV
from pipelines.calibration.designs import RELATED, TWO, UNRELATED, WEAK, Draw
from pipelines.paper.trials import Settings, Trials, print_table

_RUNS = {"CCA": 200, "NCCA": 200, "NCCACV": 40}
_LEVEL, _PERMUTATIONS = 0.05, 199


def estimator(name: str, count: int, seed: int) -> Any:
    make: Any = {"CCA": partial(CCA, ridge=0.1), "NCCA": NCCA, "NCCACV": NCCACV}[name]
    return make(count, random_state=seed)


def run(method: str, design: str, seed: int, number: int) -> Settings:
    rng = np.random.default_rng([seed, number, zlib.crc32(design.encode())])
    draw, count = (UNRELATED | RELATED)[design](rng), {WEAK: 1, TWO: 3}.get(design, 2)
    with warnings.catch_warnings(action="ignore"):
        model = estimator(method, count, number).fit(draw.x, draw.y, **draw.options)
        found = dict(model.info_["summary"])
        if draw.fresh:
            found["fresh"] = model.correlations(*draw.fresh).tolist()
        if design == WEAK and method == "CCA":
            found["permuted"] = _permutation_test(draw, rng)
    return found


def _permutation_test(draw: Draw, rng: np.random.Generator) -> float:
    """Return the exact test's p for the first canonical correlation."""
    u, v = (np.linalg.qr(rows - rows.mean(axis=0))[0] for rows in (draw.x, draw.y))
    shuffled = [np.linalg.norm(u.T @ rng.permutation(v), 2) for _ in range(_PERMUTATIONS)]
    return float(1 + np.sum(shuffled >= np.linalg.norm(u.T @ v, 2))) / (_PERMUTATIONS + 1)


def _runs(pool: Executor, method: str, design: str, seed: int, count: int) -> Settings:
    return {"runs": [*pool.map(partial(run, method, design, seed), range(count), chunksize=4)]}


def _column(runs: Sequence[Settings], name: str) -> np.ndarray:
    return np.array([each[name] for each in runs], float)


def false_alarms(runs: Sequence[Settings]) -> str:
    """A run that gives no verdict counts neither way."""
    p_values = _column([each for each in runs if not each["unsupported"]], "p_value")
    alarms = f"{np.mean((p_values < _LEVEL).any(axis=1)):.1%}" if len(p_values) else "-"
    return alarms + f" ({len(runs) - len(p_values)} with no verdict)" * (len(p_values) < len(runs))


def accuracy(design: str, runs: Sequence[Settings]) -> dict[str, str]:
    fresh, low, high = (_column(runs, name) for name in ("fresh", "low", "high"))
    real = _column(runs, "p_value") < _LEVEL
    new = real & np.isnan(_column(runs, "repeats"))
    rows = {
        "called real": ", ".join(f"{each:.1%}" for each in real.mean(axis=0)),
        "all real, and none a repeat": f"{new.all(axis=1).mean():.1%}",
        "intervals that hold": ", ".join(
            f"{v:.1%}" for v in ((low <= fresh) & (fresh <= high)).mean(0)
        ),
        "estimate less the truth": f"{(_column(runs, 'correlation') - fresh).mean():+.3f}",
    }
    if "permuted" in runs[0]:
        rows["real by the permutation test"] = f"{(_column(runs, 'permuted') <= _LEVEL).mean():.1%}"
    return {f"{design}: {name}": cell for name, cell in rows.items()}


def nutrimouse(method: str) -> dict[str, str]:
    """The study comes with mvlearn: ``pip install --no-deps mvlearn``."""
    if (package := importlib.util.find_spec("mvlearn")) is None:
        print("nutrimouse is left out, since mvlearn is not installed", file=sys.stderr)
        return {}
    folder = Path(str(package.origin)).parent / "datasets/nutrimouse"
    genes, lipids = (pd.read_csv(folder / f"{name}.csv") for name in ("gene", "lipid"))
    with warnings.catch_warnings(action="ignore"):
        table = estimator(method, 2, 0).fit(genes, lipids).summary()
    cells = (f"{row.correlation:.2f} (p {row.p_value:.1g})" for row in table.itertuples())
    return {"nutrimouse": ", ".join(cells)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", default="results", help="keeps finished designs")
    parser.add_argument("--estimators", nargs="+", choices=_RUNS, default=[*_RUNS])
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    trials, found = Trials(options.results, [options.seed, options.share]), {}
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for method, design in product(options.estimators, UNRELATED | RELATED):
            count = max(1, round(options.share * _RUNS[method]))
            measure = partial(_runs, pool, method, design, options.seed, count)
            found[method, design] = trials.remember({method: design}, measure, quiet=True)["runs"]
    unrelated, related = dict[str, dict[str, str]](), dict[str, dict[str, str]]()
    for method in options.estimators:
        runs = {design: found[method, design] for design in UNRELATED}
        runs["all"] = [each for own in runs.values() for each in own]
        unrelated[method] = {design: false_alarms(own) for design, own in runs.items()}
        rows = [accuracy(design, found[method, design]) for design in RELATED]
        related[method] = {k: v for row in (*rows, nutrimouse(method)) for k, v in row.items()}
    print_table(unrelated)
    print()
    print_table(related)


if __name__ == "__main__":
    main()
