"""``ncca-scale run``"""

import argparse
from contextlib import closing
from dataclasses import asdict
from typing import Any

from ncca_scale.cli import options
from ncca_scale.cli.printing import print_json, print_step


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "run", "run the steps that a job file declares", run)
    parser.add_argument("job", metavar="JOB.toml", help="its paths are relative to its folder")
    parser.add_argument("--dry-run", action="store_true", help="check and list the steps only")
    only = "such as fit or embed: leave out the other steps; may be repeated"
    parser.add_argument("--only", action="append", metavar="STEP", help=only)
    options.add_overwrite(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.job_file import read_job

    job = read_job(args.job).narrowed(args.only, args.overwrite)
    job.check()
    finished = []
    with closing(_declared(job) if args.dry_run else job.run()) as steps:
        for name, result in steps:
            finished.append({"step": name, **result})
            if not args.json:
                print(f"[{name}]")
                print_step(result)
    if args.json:
        print_json(finished)


def _declared(job: Any) -> Any:
    from ncca_scale.storage import redact

    for name, step in job.steps:
        keys = {"model": job.shared.model, **asdict(step)}
        yield name, {k: redact(v) if isinstance(v, str) else v for k, v in keys.items()}
