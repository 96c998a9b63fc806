"""``ncca-scale tune``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading, settings
from ncca_scale.cli.fit import add_training, print_result, training
from ncca_scale.cli.printing import print_json, print_table
from ncca_scale.runtime.progress import timing_command


def add_parser(subparsers: Any) -> None:
    summary = "find the best model on held-out pairs, and fit it"
    parser = options.add_command(subparsers, "tune", summary, run)
    options.add_step(subparsers, parser, "Tune")
    add_training(parser)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model's folder")
    options.add_overwrite(parser)
    options.add_json(parser)
    parser.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="NAME=A,B",
        help="try these values, with those of every other --grid, in place of the built-in search",
    )
    parser.add_argument("--effort", type=float, metavar="E", help="0.25 is quick (default: 1)")
    names = "n_components", "search", "recall", "metric", "check", "significance", "random_state"
    more = "scoring", "time_limit", "lags", "column_weights"
    settings.add_settings(subparsers, parser, (*names, *more))
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="MODEL.work")


def run(args: argparse.Namespace) -> None:
    with timing_command():
        _tune(args)


def _tune(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.steps import JobSettings, run_step

    chosen = settings.settings_from(args)
    if grid := settings.assigned(args.grid, {}):
        chosen["grid"] = {name: v if isinstance(v, tuple) else (v,) for name, v in grid.items()}
    chosen |= {} if args.effort is None else {"effort": args.effort}
    step = training(args, settings=chosen)
    shared = JobSettings(args.out, args.work_dir, reading.read_options(args), args.overwrite)
    result = run_step(step, shared, options.cluster_options(args))
    if args.json:
        print_json(result)
        return
    if grid:
        columns = {name: each for name, each in result["cv_results"].items() if name != "params"}
        print_table(list(columns), zip(*columns.values(), strict=True))
    else:
        print_table(("the best of", "score"), result["families"].items())
    print()
    print_result({k: v for k, v in result.items() if k not in ("cv_results", "families")}, args.out)
