"""``ncca-scale tune``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading, settings
from ncca_scale.cli.fit import add_views
from ncca_scale.cli.printing import print_fields, print_json, print_table


def add_parser(subparsers: Any) -> None:
    summary = "choose NCCA's settings by held-out correlation, then fit"
    parser = options.add_command(subparsers, "tune", summary, run)
    add_views(parser)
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
    settings.add_settings(parser, ("n_components", "search", "recall", "metric", "random_state"))
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="MODEL.work")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.steps import JobSettings, Tune, run_step

    chosen = settings.settings_from(args)
    if grid := settings.assigned(args.grid, {}):
        chosen["grid"] = {name: v if isinstance(v, tuple) else (v,) for name, v in grid.items()}
    step = Tune(args.x, args.y, settings=chosen)
    shared = JobSettings(args.out, args.work_dir, reading.read_options(args), args.overwrite)
    result = run_step(step, shared, options.cluster_options(args))
    if args.json:
        print_json(result)
        return
    columns = {name: values for name, values in result["cv_results"].items() if name != "params"}
    print_table(list(columns), zip(*columns.values(), strict=True))
    print()
    print_fields({name: value for name, value in result.items() if name != "cv_results"})
