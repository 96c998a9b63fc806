"""One batch, from its input to its place in the outbox."""

import sys
from dataclasses import dataclass
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import (
    InputError,
    MissingExtraError,
    MissingInputError,
    OutputExistsError,
    PlanError,
    StorageError,
)
from ncca_scale.jobs.batch.ledger import Entry, now
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.batch.outbox import Outbox
from ncca_scale.jobs.batch.summary import Outcome, skipped
from ncca_scale.jobs.batch.survey import NewBatch
from ncca_scale.runtime.job import open_job
from ncca_scale.runtime.progress import logger
from ncca_scale.views import ReadOptions, open_view

# These can pass while the input stays the same, so every run tries such a batch again.
_PASSING = (StorageError, PlanError, MissingExtraError, MissingInputError, OutputExistsError)


@dataclass(frozen=True)
class Embedder:
    model: Any
    outbox: Outbox
    options: InboxOptions
    attempt: str
    read_options: ReadOptions | None
    work_dir: storage.PathLike

    def embed(self, batch: NewBatch) -> Outcome:
        """Publish the batch, or say why not. A fault of the model or the cluster is raised."""
        entry = Entry(
            batch.input.name, batch.span, "bad", self.model.info_["id"], batch.stamp, batch.digest
        )
        moving = Outcome("waiting", entry.input, batch.span, reason="it is still being written.")
        folder, failure = self.outbox.new_folder(), None
        try:
            if not batch.is_unchanged():
                return moving
            try:
                storage.patiently(lambda: self._stage(batch, entry, folder))
            except (InputError, *_PASSING) as error:
                failure = error
            unchanged = batch.is_unchanged()
        except StorageError as error:
            failure, unchanged = error, True
        entry.time = now()
        if unchanged and failure is None and entry.output:
            self.outbox.publish(entry, folder)
            return Outcome("published", entry.input, entry.rows, entry.output, entry.drift)
        storage.remove(folder)
        if not unchanged:
            return moving
        entry.output, entry.attempt = None, self.attempt
        if failure is None:
            entry.state = "drifted"
            outcome = Outcome("drifted", entry.input, entry.rows, None, entry.drift, entry.error)
        else:
            outcome = skipped(entry.input, entry.rows, failure)
            entry.drift, entry.error = None, outcome.reason
        if not isinstance(failure, _PASSING):
            self.outbox.ledger.entries.append(entry)
            self.outbox.save()
        return outcome

    def _stage(self, batch: NewBatch, entry: Entry, folder: str) -> None:
        """Fill in ``entry``, and write the output in ``folder`` unless the batch has drifted."""
        from ncca_scale.embedding.needs import Needs, check_needs
        from ncca_scale.jobs.batch.probe import extend_probe

        view, reading = batch.input.reader.view, self.read_options or self.model._read_options
        with open_job(self.work_dir) as job:
            check_needs(job, self.model._fitted(), Needs())
            rows = open_view(batch.input.source, f"view {view}", job, reading)
            start, stop = entry.rows = batch.span or [0, rows.n_rows]
            with job.stage("drift"):
                drift = float(self.model._drift(rows, batch.input.source, view, job, (start, stop)))
            entry.drift = min(drift, sys.float_info.max)  # JSON has no infinity.
            entry.error = self.options.drift_reason(entry.drift)
            if entry.error is None:
                stem = f"{entry.input}.{start:010d}-{stop:010d}" if batch.span else entry.input
                entry.output = self.outbox.free_name(stem, f".{self.options.output_format}")
                origin = {"input": entry.input, "rows": entry.rows, "drift": entry.drift}
                out = f"{folder}/{entry.output.rsplit('/', 1)[-1]}"
                source, driver = batch.input.source, self.model._driver(view)
                rows = self.model._batch(rows, source, view, job, span=(start, stop))
                driver.to_file(
                    rows,
                    out,
                    job,
                    overwrite=True,  # An earlier attempt's.
                    rows=(start, stop),
                    attributes=origin,
                    inputs=[source],
                )
                extend_probe(self.outbox.probe_url, driver, rows, (start, stop))
        entry.warnings = [storage.redact(warning) for warning in job.warnings]
        for warning in entry.warnings:
            logger.warning("%s", warning)
