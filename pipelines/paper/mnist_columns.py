"""The candidates from which each column of the noisy-MNIST tables is chosen."""

import argparse
from functools import partial

from pipelines.paper.mnist import PIXELS, Column
from pipelines.paper.trials import grid

NAMES = ("pixels", "CCA", "FKCCA", "NKCCA", "DCCA", "PLCCA", "NCCA")
_PILOT_ROWS = 50_000


def add_size_options(parser: argparse.ArgumentParser, epochs: int) -> None:
    sizes = parser.add_argument_group("sizes of the baselines")
    sizes.add_argument("--rank", type=int, default=1536, help="of NKCCA (paper: 5000)")
    sizes.add_argument("--features", type=int, default=512, help="of FKCCA (paper: 5000)")
    sizes.add_argument("--width", type=int, default=256, help="of DCCA's layers (paper: 1500)")
    sizes.add_argument("--batch-size", type=int, default=500, help="of DCCA (paper: 4500)")
    sizes.add_argument("--epochs", type=int, default=epochs, help="of DCCA")
    sizes.add_argument("--baseline-pca", type=int, default=100, help="784 keeps every pixel")


def columns(sizes: argparse.Namespace, protocol: str) -> dict[str, Column]:
    # Ten classes span nine centred directions; the paper chooses from 10, 20 and 30.
    leading = grid(components=[9, 10, 20, 30])
    kernels = partial(
        grid,
        n_components=[30],
        pca=[sizes.baseline_pca],
        bandwidth=[0.5, 0.75, 1.0],
        ridge=[1e-6],
    )
    networks = grid(
        n_components=[10],
        hidden_layers=[[sizes.width] * 3],
        pca=[sizes.baseline_pca],
        batch_size=[sizes.batch_size],
        epochs=[sizes.epochs],
        learning_rate=[2e-3],
    )
    # PLCCA averages a noisy linear score, so it needs more rows or more ridge than NCCA does.
    if protocol == "shared":  # The nearest rows are rotations of the same image, so few will do.
        for_ncca = grid(extension_neighbors=[5], extension_bandwidth=[0.15, 0.3])
        for_plcca = grid(extension_neighbors=[10], extension_bandwidth=[0.3, 0.4])
    else:
        local = partial(grid, extension=["local-linear"])
        for_ncca = local(
            extension_neighbors=[200, 500], extension_ridge=[0.005], extension_bandwidth=[0.18]
        )
        for_plcca = local(
            extension_neighbors=[300], extension_ridge=[0.005, 0.02], extension_bandwidth=[0.25]
        )
    searched = partial(grid, n_components=[9], n_neighbors=[15], recall=[0.98])
    return {
        "pixels": Column(PIXELS, [{}], [{"C": 0.01}]),
        "CCA": Column("cca", grid(n_components=[30]), leading),
        "FKCCA": Column("fkcca", kernels(rank=[sizes.features]), leading, _PILOT_ROWS),
        "NKCCA": Column("nkcca", kernels(rank=[sizes.rank]), leading, _PILOT_ROWS),
        "DCCA": Column("dcca", networks, leading[:2]),
        "PLCCA": Column(
            "plcca", searched(linear=["y"], pca=[[50, 100]], bandwidth=[0.4]), for_plcca
        ),
        "NCCA": Column("ncca", searched(pca=[50]), for_ncca),
    }
