"""From the arguments to a command, and from its outcome to an exit code."""

import argparse
import atexit
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from ncca_scale._version import __version__
from ncca_scale.cli.logs import add_log_options, reporting
from ncca_scale.errors import InputError, NCCAError, PlanError, StorageError
from ncca_scale.runtime.progress import logger

_COMMANDS = ("tune", "fit", "plan", "uses", "embed", "info", "report", "run", "dataset", "demo")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could be ambiguous after the next new flag.
        super().__init__(**{**options, "allow_abbrev": False})

    def error(self, message: str) -> NoReturn:
        from ncca_scale.storage import redact

        self.exit(InputError.exit_code, f"error: {redact(message)}. See {self.prog} --help.\n")


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the job just as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    args = build_parser(words[0] if words else "").parse_args(words)
    atexit.register(gc.freeze)  # A last collection of the libraries' objects only delays the exit.
    with reporting(args), _stopping_on_sigterm():
        try:
            code = args.run(args) or 0
            sys.stdout.flush()
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (Exception, KeyboardInterrupt) as error:
            code, message = _explain(error)
            logger.error("%s", message, exc_info=args.debug, extra={"exit_code": code})
        return code


def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """Given the ``only`` command that will run, the others skip what is slow to import."""
    parser = _Parser(
        prog="ncca-scale",
        description="Nonparametric canonical correlation analysis for data beyond memory.",
    )
    parser.add_argument("--version", action="version", version=f"ncca-scale {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    subparsers.only = only  # type: ignore[attr-defined]
    for name in _COMMANDS:
        importlib.import_module(f"ncca_scale.cli.{name}").add_parser(subparsers)
    for command in subparsers.choices.values():
        add_log_options(command)
    return parser


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        number = signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT
        return 128 + number, f"Stopped by {number.name}. A fit resumes when it is run again."
    if isinstance(error, NCCAError):
        return error.exit_code, str(error)
    if isinstance(error, MemoryError):
        return PlanError.exit_code, "Out of memory. Use fewer workers, or a larger machine."
    if isinstance(error, OSError):
        return StorageError.exit_code, f"A store could not be read or written: {error}"
    return NCCAError.exit_code, (
        f"Unexpected {type(error).__name__}: {error} (--debug shows the traceback)."
    )


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(number: int, frame: Any) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
