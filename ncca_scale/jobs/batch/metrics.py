"""A run's figures in Prometheus's text format, for node_exporter's textfile collector."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args

from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from ncca_scale import storage
from ncca_scale.errors import InputError, NCCAError, OutputExistsError, StorageError
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.batch.summary import Status, Summary
from ncca_scale.runtime.progress import logger
from ncca_scale.views.locations import Location

_PREFIX = "ncca_embed_"
_MOST_BYTES = 2**16
_MEANINGS = {
    "rows": "Rows that the last run published.",
    "drift": "The highest drift of the last run that had any.",
    "exit_code": "The last run's exit code.",
    "busy": "1 if the last run left the outbox to another.",
    "duration_seconds": "How long the last run took.",
    "last_run_timestamp_seconds": "When the last run ended.",
    "last_success_timestamp_seconds": "When a run last had the outbox and exit code 0; 0 if never.",
    "last_published_timestamp_seconds": "When a run last published a batch; 0 if never.",
}


@contextmanager
def recording(options: InboxOptions, summary: Summary) -> Iterator[None]:
    """Write the metrics of the run inside, however it ends."""
    url, started = storage.locate(str(options.metrics)), time.monotonic()
    if storage.resolved(url).startswith(storage.resolved(Location.parse(options.inbox).url)):
        raise InputError("The metrics file would be taken for a batch. Put it outside the inbox.")
    storage.prepare_output(url)
    _earlier(url)  # Refuse before the work, if that file is something else.

    def write(code: int) -> None:
        outbox = storage.redact(storage.locate(options.outbox))
        figures = _earlier(url) | _figures(summary, code, time.monotonic() - started)
        with storage.create(url) as file:
            file.write(_text(figures, summary, outbox))

    try:
        yield
    except Exception as error:
        try:
            write(_exit_code(error))
        except OSError as second:
            logger.warning("%s", second)
        raise
    try:
        summary.check(options.ignore_known)
    except NCCAError as error:
        write(error.exit_code)
    else:
        write(0)


def _exit_code(error: Exception) -> int:
    unexplained = StorageError if isinstance(error, OSError) else NCCAError
    return (error if isinstance(error, NCCAError) else unexplained).exit_code


def _figures(summary: Summary, code: int, seconds: float) -> dict[str, float]:
    """Return what this run has to say. The other figures stay as an earlier run left them."""
    now, published = time.time(), summary.having("published")
    figures = {
        "rows": sum(each.rows[1] - each.rows[0] for each in published if each.rows),
        "exit_code": code,
        "busy": summary.busy,
        "duration_seconds": round(seconds, 3),
        "last_run_timestamp_seconds": now,
    }
    if drifts := [each.drift for each in summary.outcomes if each.drift is not None]:
        figures["drift"] = max(drifts)
    if published:
        figures["last_published_timestamp_seconds"] = now
    if code == 0 and not summary.busy:
        figures["last_success_timestamp_seconds"] = now
    return figures


def _earlier(url: str) -> dict[str, float]:
    # An alert on the age of a time has to fire even if there never was one.
    figures = {name: 0.0 for name in _MEANINGS if name.startswith("last_")}
    if not storage.exists(url):
        return figures
    try:
        text = storage.read_bytes(url, 0, _MOST_BYTES).decode()
        if text and not text.startswith(f"# HELP {_PREFIX}"):
            raise ValueError
        samples = [each for part in text_string_to_metric_families(text) for each in part.samples]
    except (ValueError, IsADirectoryError):
        raise OutputExistsError(
            f"{storage.redact(url)} is not a metrics file of ncca-scale, so it is never replaced. "
            "Choose another path."
        ) from None
    return figures | {sample.name.removeprefix(_PREFIX): sample.value for sample in samples}


def _text(figures: dict[str, float], summary: Summary, outbox: str) -> bytes:
    registry = CollectorRegistry()
    for name, meaning in _MEANINGS.items():
        if name in figures:
            gauge = Gauge(_PREFIX + name, meaning, ["outbox"], registry=registry)
            gauge.labels(outbox).set(figures[name])
    meaning = "Batches that the last run reported."
    batches = Gauge(f"{_PREFIX}batches", meaning, ["outbox", "status"], registry=registry)
    for status in get_args(Status):
        batches.labels(outbox, status).set(len(summary.having(status)))
    return generate_latest(registry)
