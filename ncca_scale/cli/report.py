"""``ncca-scale report``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.printing import print_fields


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "report", "describe a model in one HTML page", run)
    parser.add_argument("model", metavar="MODEL", help="a fitted model")
    parser.add_argument("x", nargs="?", metavar="X", help="held-out rows (default: training rows)")
    parser.add_argument("y", nargs="?", metavar="Y", help="the other view of the same rows")
    parser.add_argument("--labels", metavar="L", help="one for each row, to colour the embedding")
    parser.add_argument("--confounds", metavar="COLUMNS|PATH", help="those of X and Y")
    parser.add_argument("--out", required=True, help="ends in .html")
    options.add_overwrite(parser)
    reading.add_read_options(parser)
    parser.add_argument("--work-dir", metavar="DIR", help="scratch (default: a temporary folder)")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.steps import JobSettings, Report

    # The page needs only a sample of rows, which takes less time than starting workers.
    shared = JobSettings(args.model, args.work_dir, reading.read_options(args), args.overwrite)
    print_fields(Report(args.out, args.x, args.y, args.labels, args.confounds).run(shared))
