"""The commands that run one step on a fitted model. Each step's fields are its arguments."""

import argparse
from dataclasses import fields
from functools import partial
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.printing import print_fields, print_json
from ncca_scale.jobs import steps

_COMMANDS: dict[str, tuple[Any, str]] = {
    "transform": (steps.Transform, "embed new rows of one view"),
    "predict": (steps.Predict, "predict one view's columns from another's"),
    "joint": (steps.Joint, "embed samples by all the views that they have"),
    "match": (steps.Match, "find each row's best partners among rows of another view"),
    "pair-scores": (steps.PairScores, "say how well each pair fits, to find mix-ups"),
    "explain": (steps.Explain, "write each column's loadings, and its importance"),
    "score": (steps.Score, "correlate the embeddings of paired rows"),
    "compact": (steps.Compact, "make a small, fast copy that holds no training row"),
    "update": (steps.Update, "add new pairs, and keep the model's coordinates"),
}


def add_parser(subparsers: Any) -> None:
    for name, (kind, summary) in _COMMANDS.items():
        parser = options.add_command(subparsers, name, summary, partial(run, kind))
        parser.add_argument("model", metavar="MODEL", help="a fitted model")
        options.add_fields(parser, kind)
        if writes := any(field.name == "out" for field in fields(kind)):
            options.add_overwrite(parser)
        options.add_json(parser)
        reading.add_read_options(parser)
        options.add_cluster_options(parser, work_dir="OUT.work" if writes else "a temporary folder")


def run(kind: Any, args: argparse.Namespace) -> None:
    overwrite = getattr(args, "overwrite", False)
    shared = steps.JobSettings(args.model, args.work_dir, reading.read_options(args), overwrite)
    result = steps.run_step(options.from_fields(args, kind), shared, options.cluster_options(args))
    (print_json if args.json else print_fields)(result)
