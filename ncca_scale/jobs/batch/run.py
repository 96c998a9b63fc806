"""One run over an inbox."""

import json
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import asdict, replace
from typing import Any

import xxhash

from ncca_scale import storage
from ncca_scale._version import __version__
from ncca_scale.errors import InputError, MissingInputError
from ncca_scale.jobs.batch.deployed import Deployed
from ncca_scale.jobs.batch.embedder import Embedder
from ncca_scale.jobs.batch.inputs import find_inputs
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.batch.outbox import open_outbox
from ncca_scale.jobs.batch.summary import Outcome, Summary
from ncca_scale.jobs.batch.survey import Survey, read_patiently
from ncca_scale.views import ReadOptions
from ncca_scale.views.locations import Location, is_folder


def embed_inbox(
    model: Any,
    options: InboxOptions,
    read_options: ReadOptions | None = None,
    work_dir: storage.PathLike | None = None,
    cluster: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Summary:
    """Embed what is new in the inbox, and publish each batch in the outbox exactly once.

    ``model`` is a path or a fitted estimator. ``cluster`` returns a context with an active dask
    Client, and is called only if there is work. Skipped batches raise only in `Summary.check`.
    """
    source, target = Location.parse(options.inbox), storage.locate(options.outbox)
    summary = Summary()
    with ExitStack() as stack:
        if options.metrics:
            from ncca_scale.jobs.batch.metrics import recording

            stack.enter_context(recording(options, summary))
        _check_places(source, target)
        deployed = Deployed(model)
        reader = deployed.reader(options.view, read_options)
        how = [__version__, deployed.id, options.member, read_options and asdict(read_options)]
        attempt = xxhash.xxh3_64_hexdigest(json.dumps(how).encode())
        held = stack.enter_context(open_outbox(target, options.max_busy))
        if held is None:
            summary.busy = True
            return summary
        for entry in held.recover():
            summary.add(Outcome("published", entry.input, entry.rows, entry.output, entry.drift))
        model_is_new = deployed.enrol(held, reader.view, options.accept_model)
        survey = Survey(held.ledger, options, attempt, summary)
        query = source, options.member, options.pattern, reader
        batches = survey.new_batches(read_patiently(source.label, find_inputs, *query))
        if model_is_new or survey.ledger_changed:
            held.save()
        if batches:
            with held.scratch() as scratch, cluster():
                scratch = storage.locate(work_dir or scratch)
                loaded = deployed.load(scratch)
                embedder = Embedder(loaded, held, options, attempt, read_options, scratch)
                for batch in batches:
                    time.sleep(max(0.0, batch.ready - time.time()))
                    outcome = embedder.embed(batch)
                    known = (outcome.input, outcome.rows, outcome.status) in survey.retried
                    summary.add(replace(outcome, known=known))
    return summary


def _check_places(inbox: Location, outbox: str) -> None:
    read, written = storage.resolved(inbox.url), storage.resolved(outbox)
    shown = storage.redact(outbox)
    if read.startswith(written) or written.startswith(read):
        raise InputError(
            f"The inbox {inbox.label} and the outbox {shown} overlap, so outputs could be taken "
            "for inputs. Choose two separate folders."
        )
    if storage.exists(outbox) and not is_folder(outbox):
        raise InputError(f"The outbox {shown} is a file. Choose a folder.")
    if not (storage.exists(inbox.url) or _is_in_a_bucket(inbox.url)):
        raise MissingInputError(f"The inbox {inbox.label} does not exist. Check the path.")


def _is_in_a_bucket(url: str) -> bool:
    """On an object store an empty folder does not exist, so only its bucket can be checked."""
    if not storage.is_s3(url):
        return not storage.is_local(url) and storage.exists("/".join(url.split("/")[:3]))
    try:
        storage.files(url)  # A role that sees one prefix may not ask about the bucket itself.
    except FileNotFoundError:
        return False
    return True
