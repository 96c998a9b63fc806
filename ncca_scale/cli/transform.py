"""``ncca-scale transform``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.printing import print_fields


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "transform", "embed new rows of one view", run)
    parser.add_argument("model", metavar="MODEL", help="a fitted model")
    parser.add_argument("input", metavar="INPUT", help="the rows to embed")
    parser.add_argument("--out", required=True, help="ends in .zarr, .npy, .parquet, .csv or .tsv")
    parser.add_argument("--view", choices=("x", "y"), default="x", help="INPUT's view (default: x)")
    options.add_overwrite(parser)
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="OUT.work")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.steps import JobSettings, Transform, run_step

    step = Transform(args.input, args.out, args.view)
    shared = JobSettings(args.model, args.work_dir, reading.read_options(args), args.overwrite)
    print_fields(run_step(step, shared, options.cluster_options(args)))
