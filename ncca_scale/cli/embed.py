"""``ncca-scale embed``"""

import argparse
from functools import partial
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.printing import print_json
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.runtime.cluster.connect import open_cluster


def add_parser(subparsers: Any) -> None:
    summary = "embed what is new in an inbox, each batch exactly once"
    parser = options.add_command(subparsers, "embed", summary, run)
    parser.epilog = (
        "Exit code 4: a store failed; run again. 6: a bad or changed batch was skipped. 7: a batch "
        "drifted too far. 8: another run holds OUT and is stuck."
    )
    parser.add_argument("model", metavar="MODEL", help="a fitted model")
    options.add_fields(parser, InboxOptions)
    options.add_json(parser)
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="a hidden folder in OUT")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.batch.run import embed_inbox

    inbox = options.from_fields(args, InboxOptions)
    cluster = partial(open_cluster, options.cluster_options(args))
    summary = embed_inbox(args.model, inbox, reading.read_options(args), args.work_dir, cluster)
    if args.json:
        print_json(summary.as_json())
    else:
        print(summary)
    summary.check(args.ignore_known)
