"""The paper's synthetic figure: one component of a spiral and a strip, by four methods."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ncca_scale.datasets import make_spiral
from ncca_scale.errors import OutputExistsError
from ncca_scale.registry import estimator_class
from pipelines.paper.trials import Settings, grid, plain_errors, print_table

NAMES = ("NKCCA", "DCCA", "PLCCA", "NCCA")
_PAIRS = 1000


def candidates(epochs: int) -> dict[str, list[Settings]]:
    """As in the paper, the strip gets a linear map from every method but NCCA."""
    return {
        "NKCCA": grid(kernel=[("gaussian", "linear")], rank=[_PAIRS], bandwidth=[0.1, 0.2, 0.4]),
        "DCCA": grid(hidden_layers=[((512, 512), ())], epochs=[epochs], batch_size=[100]),
        "PLCCA": grid(linear=["y"], n_neighbors=[10, 20, 40]),
        "NCCA": grid(n_neighbors=[10, 20, 40]),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("synthetic.png"))
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--columns", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--epochs", type=int, default=50, help="of DCCA")
    options = parser.parse_args(argv)
    train, tune, test = (make_spiral(_PAIRS, random_state=seed) for seed in range(3))
    x, y, position = test
    panels = [("view x", x.T), ("view y", y.T)]
    table = {}
    with plain_errors():
        if options.out.exists() and not options.overwrite:
            raise OutputExistsError(f"{options.out} exists. Pass --overwrite to replace it.")
        for name in options.columns:
            method, settings = estimator_class(name.lower()), candidates(options.epochs)[name]
            models = (method(n_components=1, **each).fit(*train[:2]) for each in settings)
            model = max(models, key=lambda model: model.score(*tune[:2]))
            panels.append((name, np.hstack([model.transform(x), model.transform_y(y)]).T))
            table[name] = {"test correlation": f"{model.score(x, y):.4f}"}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    _draw(panels, position).savefig(options.out, dpi=90)
    print_table(table)


def _draw(panels: list[tuple[str, np.ndarray]], position: np.ndarray) -> Figure:
    figure = Figure(figsize=(2.2 * len(panels), 2.5), layout="constrained")
    for axes, (title, points) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        axes.scatter(*points, c=position, s=3, linewidths=0)
        axes.set(title=title, xticks=[], yticks=[], box_aspect=1)
        if title in NAMES:
            axes.set(xlabel="f(x)", ylabel="g(y)")
        else:
            axes.axis("equal")
    return figure


if __name__ == "__main__":
    main()
