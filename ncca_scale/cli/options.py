"""Options that several commands share."""

import argparse
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, Literal, TypeVar, get_args, get_origin

from ncca_scale.runtime.cluster.connect import ClusterOptions

T = TypeVar("T")


def add_command(
    subparsers: Any, name: str, summary: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=summary, description=f"{name}: {summary}.")
    parser.set_defaults(run=run)
    return parser


def may_run(subparsers: Any, parser: argparse.ArgumentParser) -> bool:
    """The other commands skip the arguments that are slow to import."""
    return subparsers.only is None or subparsers.choices.get(subparsers.only) is parser


def add_step(subparsers: Any, parser: argparse.ArgumentParser, name: str) -> None:
    """If this command may run, add the fields of a class of `jobs.steps`: its ``args.step``."""
    if not may_run(subparsers, parser):
        return
    from ncca_scale.jobs import steps

    add_fields(parser, kind := getattr(steps, name))
    parser.set_defaults(step=kind)


def add_fields(parser: Any, kind: Any) -> None:
    """Add an argument for each field of a dataclass that `option` or `argument` declares."""
    for field in _declared(kind):
        how, words = {"help": field.metadata["help"]}, field.metadata
        if words.get("positional"):
            if field.default is not MISSING:
                how |= {"nargs": "*" if field.default == () else "?", "default": field.default}
            parser.add_argument(field.name, metavar=words["metavar"], **how)
            continue
        how |= {"required": True} if field.default is MISSING else {"default": field.default}
        first = (*get_args(field.type), field.type)[0]
        if first is bool:
            how["action"] = "store_true" if field.type is bool else argparse.BooleanOptionalAction
        elif get_origin(field.type) is Literal:
            how["choices"] = get_args(field.type)
        else:
            how |= {"type": first if first in (int, float) else str, "metavar": words["metavar"]}
        flag = f"--{words['flag'] or field.name}".replace("_", "-")
        parser.add_argument(flag, dest=field.name, **how)


def from_fields(args: argparse.Namespace, kind: type[T], **more: Any) -> T:
    return kind(**{field.name: getattr(args, field.name) for field in _declared(kind)}, **more)


def _declared(kind: Any) -> list[Any]:
    return [field for field in fields(kind) if "help" in field.metadata]


def add_cluster_options(parser: argparse.ArgumentParser, work_dir: str | None = None) -> None:
    """Add the flags that `cluster_options` reads and, given words for its default, --work-dir."""
    group = parser.add_argument_group("cluster (a local one is started unless you name one)")
    add_fields(group, ClusterOptions)
    if work_dir is not None:
        words = f"for checkpoints, and for a model that workers have to read (default: {work_dir})"
        group.add_argument("--work-dir", metavar="DIR", help=words)


def cluster_options(args: argparse.Namespace) -> ClusterOptions:
    return from_fields(args, ClusterOptions)


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an earlier output of this program"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
