"""``ncca-scale score``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.fit import add_views
from ncca_scale.cli.printing import print_fields, print_json


def add_parser(subparsers: Any) -> None:
    summary = "correlate the two embeddings of paired rows"
    parser = options.add_command(subparsers, "score", summary, run)
    parser.add_argument("model", metavar="MODEL", help="a fitted model")
    add_views(parser)
    options.add_json(parser)
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="a temporary folder")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.steps import JobSettings, Score, run_step

    shared = JobSettings(args.model, args.work_dir, reading.read_options(args))
    result = run_step(Score(args.x, args.y), shared, options.cluster_options(args))
    (print_json if args.json else print_fields)(result)
