"""One run over an inbox."""

import json
import math
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from typing import Any

import xxhash

from ncca_scale import storage
from ncca_scale._version import __version__
from ncca_scale.errors import InputError, MissingInputError
from ncca_scale.jobs.batch.embedder import Embedder
from ncca_scale.jobs.batch.inputs import find_inputs
from ncca_scale.jobs.batch.models import Deployed
from ncca_scale.jobs.batch.outbox import open_outbox
from ncca_scale.jobs.batch.summary import Outcome, Summary
from ncca_scale.jobs.batch.survey import Rules, Survey
from ncca_scale.outputs.destination import format_of
from ncca_scale.views import ReadOptions
from ncca_scale.views.locations import Location, is_folder


def embed_inbox(
    model: Any,
    inbox: storage.PathLike,
    outbox: storage.PathLike,
    *,
    view: str = "x",
    max_drift: float | None = None,
    output_format: str = "zarr",
    pattern: str = "*",
    member: str | None = None,
    settle: float = 2.0,
    allow_fill: bool = False,
    redo_changed: bool = False,
    accept_model: bool = False,
    read_options: ReadOptions | None = None,
    work_dir: storage.PathLike | None = None,
    cluster: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Summary:
    """Embed what is new in ``inbox``, and publish each batch in ``outbox`` exactly once.

    Parameters
    ----------
    model : path or fitted estimator
    inbox : path or URL
        A folder of files and stores, or one zarr array that rows are appended to.
    outbox : path or URL
        Gets one output for each batch, and ``ledger.json``.
    view : {"x", "y"}
    max_drift : float, optional
        Hold back batches with a larger drift figure.
    output_format : {"zarr", "npy", "parquet", "csv", "tsv"}
    pattern : str
        A glob that an input's path in the inbox must match.
    member : str, optional
        The array to read inside each container.
    settle : float
        Seconds for which a batch must have stayed the same.
    allow_fill : bool
        Take a zarr array's absent chunks and closing fill rows for data.
    redo_changed : bool
        Embed changed inputs again, under new names.
    accept_model : bool
        Go on with a model that is neither the ledger's nor aligned to it.
    read_options : ReadOptions, optional
        By default, the model's.
    work_dir : path or URL, optional
        Scratch space; by default a hidden folder in the outbox.
    cluster : callable
        Returns a context in which a dask Client is active. It is called only if there is work.

    Returns
    -------
    Summary
        Skipped batches raise nothing here; `Summary.check` raises for them.
    """
    source, target = Location.parse(inbox), storage.locate(outbox)
    _check_settings(view, max_drift, settle)
    _check_places(source, target)
    format_of(f"{target}/batch.{output_format}")
    deployed = Deployed(model)
    how = [__version__, deployed.id, member, read_options and asdict(read_options)]
    attempt = xxhash.xxh3_64_hexdigest(json.dumps(how).encode())
    rules = Rules(attempt, max_drift, settle, allow_fill, redo_changed)
    summary = Summary()
    with open_outbox(target) as held:
        if held is None:
            return Summary(busy=True)
        for entry in held.recover():
            summary.add(Outcome("published", entry.input, entry.rows, entry.output, entry.drift))
        model_is_new = deployed.enrol(held.ledger, view, accept_model)
        survey = Survey(held.ledger, rules, summary)
        batches = survey.new_batches(find_inputs(source, member, pattern))
        if model_is_new or survey.ledger_changed:
            held.save()
        if batches:
            with held.scratch() as scratch, cluster():
                scratch = storage.locate(work_dir or scratch)
                loaded = deployed.load(scratch)
                embedder = Embedder(loaded, view, held, rules, output_format, read_options, scratch)
                for batch in batches:
                    time.sleep(max(0.0, batch.ready - time.time()))
                    summary.add(embedder.embed(batch))
    return summary


def _check_settings(view: str, max_drift: float | None, settle: float) -> None:
    if view not in ("x", "y"):
        raise InputError(f"view must be 'x' or 'y', not {view!r}.")
    if max_drift is not None and not max_drift > 0:
        raise InputError(f"max_drift must be above 0 (1 is like the training rows): {max_drift}.")
    if not 0 <= settle < math.inf:
        raise InputError(f"settle must be 0 or more seconds, not {settle}.")


def _check_places(inbox: Location, outbox: str) -> None:
    read, written = (
        (os.path.realpath(url) if storage.is_local(url) else url).rstrip("/") + "/"
        for url in (inbox.url, outbox)
    )
    shown = storage.redact(outbox)
    if read.startswith(written) or written.startswith(read):
        raise InputError(
            f"The inbox {inbox.label} and the outbox {shown} overlap, so outputs could be taken "
            "for inputs. Choose two separate folders."
        )
    if storage.exists(outbox) and not is_folder(outbox):
        raise InputError(f"The outbox {shown} is a file. Choose a folder.")
    # On an object store an empty folder does not exist, so only its bucket can be checked.
    if not storage.exists(inbox.url if storage.is_local(read) else "/".join(read.split("/")[:3])):
        raise MissingInputError(f"The inbox {inbox.label} does not exist. Check the path.")
