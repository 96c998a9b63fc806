"""``ncca-scale dataset``"""

import argparse
from typing import Any

from ncca_scale.cli import options
from ncca_scale.cli.printing import print_fields
from ncca_scale.runtime.cluster.connect import open_cluster


def add_parser(subparsers: Any) -> None:
    summary = "write the paper's noisy MNIST as a zarr store"
    parser = options.add_command(subparsers, "dataset", summary, run)
    add = parser.add_argument
    add("name", choices=("noisy-mnist",), help="the data set")
    add("--source", required=True, metavar="IDX_FOLDER", help="MNIST's four IDX files")
    add("--out", required=True, metavar="STORE", help="the zarr store to write")
    add("--pairs", type=int, default=450_000, metavar="N", help="training pairs (default: 450000)")
    add("--held-out", type=int, default=10_000, metavar="N", help="pairs in each other group")
    add("--dtype", choices=("float32", "uint8"), default="float32", help="of the pixels")
    add("--seed", type=int, default=0, metavar="N", help="seed of the rotations and the noise")
    options.add_overwrite(parser)
    options.add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from ncca_scale.datasets import write_noisy_mnist
    from ncca_scale.jobs.checks import check_free, check_inputs
    from ncca_scale.storage import redact

    check_inputs({"The source": args.source})
    check_free(args.out, args.overwrite)
    with open_cluster(options.cluster_options(args)):
        write_noisy_mnist(
            args.source,
            args.out,
            pairs=args.pairs,
            held_out=args.held_out,
            dtype=args.dtype,
            random_state=args.seed,
            overwrite=args.overwrite,
        )
    print_fields({"store": redact(args.out), "pairs": args.pairs})
