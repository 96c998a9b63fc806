"""Standard error: bars on a terminal, plain lines in a log, or one JSON object a line."""

import argparse
import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from ncca_scale.errors import NCCAWarning
from ncca_scale.runtime.progress import Bars, Event, Listener, current_listener, listening, logger

_PROGRESS_SECONDS = 30.0
_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("messages (on standard error)")
    group.add_argument("--log-json", action="store_true", help="one JSON object a line")
    group.add_argument("--quiet", action="store_true", help="only warnings and errors")
    group.add_argument("--debug", action="store_true", help="add tracebacks and dask's warnings")


@contextmanager
def reporting(args: argparse.Namespace) -> Iterator[None]:
    """Send the package's log, warnings and progress to standard error, without credentials."""
    bars = sys.stderr.isatty() and not (args.log_json or args.quiet)
    handler = _BesideBars() if bars else logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if args.log_json else _Plain(timed=not bars))
    if not args.debug:
        handler.addFilter(logging.Filter(logger.name))
    level = logging.DEBUG if args.debug else logging.WARNING if args.quiet else logging.INFO
    previous = logger.level
    logger.setLevel(level)
    # On the root, or other libraries' records would reach standard error unformatted.
    logging.root.addHandler(handler)
    try:
        with _warnings_logged(), listening(Bars() if bars else _progress_lines()):
            yield
    finally:
        logging.root.removeHandler(handler)
        logger.setLevel(previous)


@contextmanager
def only_progress_of(stage: str) -> Iterator[None]:
    """Within `reporting`, leave out the other stages and the log, unless it is for debugging."""
    listener, level = current_listener(), logger.level
    logger.setLevel(logging.WARNING if level == logging.INFO else level)
    try:
        with listening(lambda event: listener(event) if event.stage == stage else None):
            yield
    finally:
        logger.setLevel(level)


@contextmanager
def _warnings_logged() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            ours = issubclass(category, NCCAWarning)
            logger.log(logging.WARNING if ours else logging.DEBUG, "%s", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", NCCAWarning)
        warnings.showwarning = show
        yield


def _progress_lines() -> Listener:
    last = time.monotonic()

    def listen(event: Event) -> None:
        nonlocal last
        if event.kind == "advance":
            if time.monotonic() - last < _PROGRESS_SECONDS:
                return
            fields = {
                "stage": event.stage,
                "done": event.done,
                "total": event.total,
                "unit": event.unit,
            }
            logger.info("%(stage)s: %(done)d of %(total)d %(unit)s so far", fields, extra=fields)
        last = time.monotonic()

    return listen


class _BesideBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        said_by_bar = record.getMessage().startswith(f"{getattr(record, 'stage', None)}: ")
        if record.levelno > logging.INFO or not said_by_bar:
            tqdm.write(self.format(record), file=sys.stderr)


class _Plain(logging.Formatter):
    def __init__(self, timed: bool) -> None:
        super().__init__()
        self._timed = timed

    def format(self, record: logging.LogRecord) -> str:
        text = _redacted(super().format(record))
        if record.levelno > logging.INFO:
            return f"{record.levelname.lower()}: {text}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {text}" if self._timed else text


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": super().format(record),
            **{name: value for name, value in vars(record).items() if name not in _RECORD_FIELDS},
        }
        return json.dumps({name: _redacted(value) for name, value in line.items()}, default=str)


def _redacted(value: Any) -> Any:
    from ncca_scale.storage import redact

    return redact(value) if isinstance(value, str) else value
