"""``ncca-scale embed``"""

import argparse
from functools import partial
from typing import Any

from ncca_scale.cli import options, reading
from ncca_scale.cli.printing import print_json
from ncca_scale.runtime.cluster.connect import open_cluster


def add_parser(subparsers: Any) -> None:
    summary = "embed what is new in an inbox, each batch exactly once"
    parser = options.add_command(subparsers, "embed", summary, run)
    parser.epilog = "Exit code 6: a bad or changed batch was skipped. 7: a batch drifted too far."
    add = parser.add_argument
    add("model", metavar="MODEL", help="a fitted model")
    add("--inbox", required=True, metavar="IN", help="a folder of batches, or a growing zarr array")
    add("--outbox", required=True, metavar="OUT", help="gets the embeddings and ledger.json")
    add("--view", choices=("x", "y"), default="x", help="the batches' view (default: x)")
    formats = ("zarr", "npy", "parquet", "csv", "tsv")
    add("--format", choices=formats, default="zarr", help="of the embeddings (default: zarr)")
    add("--pattern", default="*", metavar="GLOB", help="take only the inputs whose path matches")
    add("--member", metavar="NAME", help="the array to read inside each container")
    add("--max-drift", type=float, metavar="D", help="hold back batches that drift more than this")
    add(
        "--settle",
        type=float,
        default=2.0,
        metavar="SECONDS",
        help="how long a batch must have stayed the same (default: 2)",
    )
    flag = partial(add, action="store_true")
    flag("--allow-fill", help="take absent zarr chunks and closing fill rows for data")
    flag("--redo-changed", help="embed changed inputs again, under new names")
    flag("--accept-model", help="go on with a different, unaligned model")
    flag("--ignore-known", help="exit with 0 if earlier runs have reported every problem")
    options.add_json(parser)
    reading.add_read_options(parser)
    options.add_cluster_options(parser, work_dir="a hidden folder in OUT")


def run(args: argparse.Namespace) -> None:
    from ncca_scale.jobs.batch import embed_inbox

    summary = embed_inbox(
        args.model,
        args.inbox,
        args.outbox,
        view=args.view,
        max_drift=args.max_drift,
        output_format=args.format,
        pattern=args.pattern,
        member=args.member,
        settle=args.settle,
        allow_fill=args.allow_fill,
        redo_changed=args.redo_changed,
        accept_model=args.accept_model,
        read_options=reading.read_options(args),
        work_dir=args.work_dir,
        cluster=partial(open_cluster, options.cluster_options(args)),
    )
    if args.json:
        print_json(summary.as_json())
    else:
        print(summary)
    summary.check(args.ignore_known)
