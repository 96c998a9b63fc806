"""The protocol of the paper's Table 1, for one speaker's frames of the XRMB speech corpus.

The corpus is not distributed with this project, and Table 1 has not been reproduced.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xxhash

from ncca_scale.errors import InputError
from ncca_scale.evaluation import total_correlation
from ncca_scale.runtime.job import open_job
from ncca_scale.views import Schema, open_view
from ncca_scale.views.batching import dense
from ncca_scale.views.features.lags import training_windows
from pipelines.paper.trials import (
    Settings,
    Trials,
    add_trial_options,
    grid,
    plain_errors,
    print_table,
)

NAMES = ("CCA", "FKCCA", "NKCCA", "DCCA", "PLCCA", "NCCA")
_SPLIT = (30, 10, 11)  # The paper's thousands of frames for training, tuning and testing.
_PCA_SHARE = 0.2

Pair = tuple[np.ndarray, np.ndarray]


def context_windows(frames: np.ndarray, width: int, utterances: np.ndarray) -> np.ndarray:
    """Return what ``lags`` gives an estimator. The paper shuffles the finished windows."""
    with open_job() as job:
        view = replace(open_view(frames, "the frames", job), schema=Schema(frames.shape[1]))
        windows = training_windows(view, range(-(width // 2), width // 2 + 1), utterances, (), job)
        return np.asarray(windows.read(0, len(frames)))


def split(x: np.ndarray, y: np.ndarray) -> list[Pair]:
    """Shuffle the frames, and cut them into training, tuning and test pairs."""
    order = np.random.default_rng(0).permutation(len(x))
    cuts = np.cumsum(_SPLIT[:-1]) * len(x) // sum(_SPLIT)
    return [(x[rows], y[rows]) for rows in np.split(order, cuts)]


def candidates(options: argparse.Namespace, columns: Sequence[int]) -> dict[str, list[Settings]]:
    reduced = [max(1, round(_PCA_SHARE * count)) for count in columns]
    kernels = grid(rank=[options.rank], pca=[None], bandwidth=[0.5, 1.0, 2.0], ridge=[1e-6])
    graphs = partial(grid, n_neighbors=[15], bandwidth=[0.3, 0.45, 0.6])
    return {
        "CCA": [{}],
        "FKCCA": kernels,
        "NKCCA": kernels,
        "DCCA": grid(
            hidden_layers=[[[width] * 2 for width in options.widths]],
            pca=[None],
            batch_size=[options.batch_size],
            epochs=[options.epochs],
            learning_rate=[3e-4, 1e-3],
        ),
        # The linear view keeps all its columns: it has to supply every component.
        "PLCCA": graphs(linear=["y"], pca=[[reduced[0], None]]),
        "NCCA": graphs(pca=[reduced]),
    }


def read_frames(options: argparse.Namespace) -> Pair:
    def read(name: str) -> np.ndarray:
        with open_job() as job:
            view = open_view(getattr(options, name), name, job)
            return np.array(dense(view.read(0, view.n_rows)))

    if options.context < 1 or options.context % 2 == 0:
        raise InputError(f"--context is {options.context}; give an odd number of frames.")
    x, y = read("acoustic"), read("articulatory")
    utterances = read("utterances")[:, 0] if options.utterances else np.zeros(len(x))
    if not len(x) == len(y) == len(utterances):
        raise InputError(
            f"There are {len(x)} acoustic frames, {len(y)} articulatory frames and "
            f"{len(utterances)} utterance numbers. Give one row for each frame in every file."
        )
    windows = partial(context_windows, width=options.context, utterances=utterances)
    return windows(x), windows(y)


def main(argv: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(argv)
    with plain_errors():
        x, y = read_frames(options)
        train, tune, test = split(x, y)
        trials = Trials(
            options.results,
            [(v.shape, xxhash.xxh3_64_hexdigest(v.tobytes())) for v in (x, y)],
            options.workers,
            options.memory_limit,
        )

        def correlation(method: str, part: str, settings: Settings) -> float:
            def measure() -> Settings:
                model = trials.model(method, settings, *train)
                rows = tune if part == "tune" else test
                embedded = model.transform(rows[0]), model.transform_y(rows[1])
                return {"total_correlation": total_correlation(*embedded)}

            question = {"method": method, "fit": settings, "on": part}
            return float(trials.remember(question, measure)["total_correlation"])

        table, notes = {}, []
        components = {"n_components": options.components or y.shape[1]}
        for name in options.columns:
            fits = [components | fit for fit in candidates(options, (x.shape[1], y.shape[1]))[name]]
            chosen = max(fits, key=partial(correlation, name.lower(), "tune"))
            cost = trials.cost(name.lower(), chosen, *train)
            table[name] = {
                "total correlation": f"{correlation(name.lower(), 'test', chosen):.1f}",
                "fit, CPU seconds": f"{cost['cpu_seconds']:.0f}",
            }
            notes += [f"{name}: {chosen}", *(f"  warning: {text}" for text in cost["warnings"])]
    print_table(table)
    print("", *notes, sep="\n")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("acoustic", help="frames in time order; 39 cepstral columns in the paper")
    parser.add_argument("articulatory", help="the same frames; 16 pellet coordinates in the paper")
    parser.add_argument("--utterances", help="each frame's utterance number; windows stay inside")
    parser.add_argument("--context", type=int, default=7, help="1 if the files hold windows")
    parser.add_argument("--components", type=int, help="default: the articulatory window's width")
    add_trial_options(parser, NAMES)
    parser.set_defaults(memory_limit="4GiB")  # Kernel CCA at the paper's rank needs over 2 GiB.
    sizes = parser.add_argument_group("sizes of the baselines; the defaults are the paper's")
    sizes.add_argument("--rank", type=int, default=6000)
    sizes.add_argument("--widths", type=int, nargs=2, default=[1800, 1200])
    sizes.add_argument("--batch-size", type=int, default=750)
    sizes.add_argument("--epochs", type=int, default=100)
    return parser


if __name__ == "__main__":
    main()
