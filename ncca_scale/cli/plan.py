"""``ncca-scale plan``"""

import argparse
from typing import Any

from ncca_scale.cli import options, reading, settings
from ncca_scale.cli.fit import add_views
from ncca_scale.cli.printing import print_fields, print_json, print_table, size_of


def add_parser(subparsers: Any) -> None:
    summary = "project a fit's blocks, memory, scratch disk and tasks, without fitting"
    parser = options.add_command(subparsers, "plan", summary, run)
    add_views(parser)
    settings.add_method(parser)
    options.add_json(parser)
    settings.add_settings(subparsers, parser)
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="a temporary folder")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.planning import project_fit

    plan = project_fit(
        args.x,
        args.y,
        args.method,
        settings.settings_from(args),
        options.cluster_options(args),
        work_dir=args.work_dir,
        read_options=reading.read_options(args),
    )
    if args.json:
        print_json(plan)
        return
    print_fields(
        {
            "rows": f"{plan['n_rows']:,}",
            "blocks": f"{plan['blocks']:,} of at most {plan['block_rows']:,} rows",
            "workers": plan["workers"],
            "threads": f"{plan['threads']} in each worker",
            "memory": f"{size_of(plan['memory'])} of each worker's {size_of(plan['memory_limit'])}",
            "scratch disk": size_of(plan["scratch"]),
            "tasks": f"{plan['tasks']:,}",
        }
    )
    print()
    print_table(
        ("stage", "tasks", "memory", "scratch", "read"),
        (
            (name, cost["tasks"], *(size_of(cost[key]) for key in ("memory", "scratch", "moved")))
            for name, cost in plan["stages"].items()
        ),
    )
