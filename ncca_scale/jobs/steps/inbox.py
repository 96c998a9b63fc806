"""Embedding what is new in an inbox."""

from dataclasses import dataclass
from typing import Any

from ncca_scale import storage
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.steps.base import JobSettings, Step


@dataclass(frozen=True)
class Inbox(InboxOptions, Step):
    def check(self, shared: JobSettings) -> None:
        if storage.is_local(self.inbox):  # On an object store, an empty folder does not exist.
            check_inputs({"The inbox": self.inbox})

    def run(self, shared: JobSettings) -> dict[str, Any]:
        from ncca_scale.jobs.batch.run import embed_inbox

        summary = embed_inbox(shared.model, self, shared.read_options, shared.work_dir)
        summary.check(self.ignore_known)
        return {"outbox": storage.redact(self.outbox), "summary": str(summary)}
