"""The commands that run one step on a fitted model. Each step's fields are its arguments."""

import argparse
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.printing import print_fields, print_json

_COMMANDS: dict[str, tuple[str, str]] = {
    "transform": ("Transform", "embed new rows of one view"),
    "predict": ("Predict", "predict one view's columns from another's"),
    "joint": ("Joint", "embed samples by all the views that they have"),
    "match": ("Match", "find each row's best partners among rows of another view"),
    "pair-scores": ("PairScores", "say how well each pair fits, to find mix-ups"),
    "explain": ("Explain", "write each column's loadings, and its importance"),
    "score": ("Score", "correlate the embeddings of paired rows"),
    "compact": ("Compact", "make a small, fast copy that holds no training row"),
    "update": ("Update", "add new pairs, and keep the model's coordinates"),
    "export": ("Export", "write a view's map as ONNX, which runs without this package"),
}


def add_parser(subparsers: Any) -> None:
    for name, (kind, summary) in _COMMANDS.items():
        parser = options.add_command(subparsers, name, summary, run)
        parser.add_argument("model", metavar="MODEL", help="a fitted model")
        options.add_step(subparsers, parser, kind)
        if writes := name != "score":
            options.add_overwrite(parser)
        options.add_json(parser)
        reading.add_read_options(parser)
        options.add_cluster_options(parser, work_dir="OUT.work" if writes else "a temporary folder")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs import steps

    overwrite = getattr(args, "overwrite", False)
    shared = steps.JobSettings(args.model, args.work_dir, reading.read_options(args), overwrite)
    result = steps.run_step(
        options.from_fields(args, args.step), shared, options.cluster_options(args)
    )
    (print_json if args.json else print_fields)(result)
