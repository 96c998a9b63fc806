"""``ncca-scale fit``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading, settings
from ncca_scale.cli.printing import print_fields, print_verdict


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(
        subparsers, "fit", "fit a model to paired views, with given settings", run
    )
    options.add_step(subparsers, parser, "Fit")
    add_training(parser)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model's folder")
    options.add_overwrite(parser)
    settings.add_method(parser)
    parser.add_argument("--unpaired-x", metavar="PATH", help="more rows of X, with no partner")
    parser.add_argument("--unpaired-y", metavar="PATH", help="more rows of Y, with no partner")
    parser.add_argument("--align-to", metavar="MODEL", help="keep this model's coordinates")
    settings.add_settings(subparsers, parser)
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="MODEL.work")


def add_views(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("x", metavar="X", help="a path or URL; FILE::NAME for an array inside it")
    parser.add_argument("y", metavar="Y", help="the other view of the same rows")


def add_training(parser: argparse.ArgumentParser) -> None:
    text = "each row's recording, subject or donor, which is held out whole: a column or a file"
    parser.add_argument("--groups", metavar="COLUMN|PATH", help=text)
    parser.add_argument("--names", metavar="A,B,C", help="for the views (default: x,y or 0,1,2)")


def training(args: argparse.Namespace, **more: Any) -> Any:
    names = tuple(name.strip() for name in args.names.split(",")) if args.names else ()
    return options.from_fields(args, args.step, groups=args.groups, names=names, **more)


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.steps import JobSettings, run_step

    more = {
        name: getattr(args, name) for name in ("method", "unpaired_x", "unpaired_y", "align_to")
    }
    step = training(args, settings=settings.settings_from(args), **more)
    shared = JobSettings(args.out, args.work_dir, reading.read_options(args), args.overwrite)
    result = run_step(step, shared, options.cluster_options(args))
    print_result(result, args.out)


def print_result(result: dict[str, Any], model: str) -> None:
    from ncca_scale.model import read_model

    print_verdict(read_model(model).info)
    print_fields(result)
