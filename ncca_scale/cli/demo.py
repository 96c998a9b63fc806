"""``ncca-scale demo``"""

import argparse
from typing import Any

from ncca_scale.cli import options
from ncca_scale.cli.logs import only_progress_of
from ncca_scale.cli.printing import print_fields, print_table


def add_parser(subparsers: Any) -> None:
    summary = "fit noisy pairs of digits, and show what NCCA finds"
    parser = options.add_command(subparsers, "demo", summary, run)
    parser.add_argument(
        "--out", metavar="DIR", help="default: demo-output, or the next free name after it"
    )
    parser.add_argument(
        "--pairs", type=int, default=12_000, metavar="N", help="training pairs (default: 12000)"
    )
    options.add_overwrite(parser)
    options.add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.demo import run_demo

    with only_progress_of("tune"):
        demo = run_demo(args.out, args.pairs, args.overwrite, options.cluster_options(args))
    print(f"Tuned on {args.pairs:,} pairs without labels. NCCACV chose {demo.winner}.")
    print("On pairs from held-out images:\n")
    print_table(
        ("features of view x", "total correlation", "k-means accuracy", "linear-SVM error"),
        (
            (
                name,
                "-" if row.correlation is None else f"{row.correlation:.2f}",
                f"{row.clustering:.1%}",
                f"{row.error:.1%}",
            )
            for name, row in demo.figures.items()
        ),
    )
    print()
    print_fields(demo.paths)
