"""The model of a run, and whether it may go on where the ledger's model left off."""

from typing import Any

from ncca_scale import storage
from ncca_scale.embedding.driver import view_name
from ncca_scale.errors import InputError, ModelError
from ncca_scale.jobs.batch.inputs import Reader
from ncca_scale.jobs.batch.ledger import now
from ncca_scale.jobs.batch.outbox import Outbox
from ncca_scale.model import read_info
from ncca_scale.registry import load
from ncca_scale.runtime.progress import logger
from ncca_scale.views import Confounds, ReadOptions
from ncca_scale.views.locations import is_path

_LEAST_CONCORDANCE = 0.9  # A component may have turned by 26 degrees.


class Deployed:
    """A stored or fitted model. A stored one becomes an estimator only if there is work."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.path = storage.locate(model) if is_path(model) else None
        self.info: dict[str, Any] = read_info(self.path) if self.path else model.info_
        self.id: str = self.info["id"]

    def load(self, work_dir: storage.PathLike | None) -> Any:
        """Return the estimator. Workers read a mid-sized model from ``work_dir``."""
        if self.path is None:
            return self._model
        loaded = load(self.path).set_params(work_dir=work_dir)
        if loaded.info_["id"] != self.id:
            raise ModelError(f"{storage.redact(self.path)} was replaced during the run. Run again.")
        return loaded

    def reader(self, view: str | int, options: ReadOptions | None) -> Reader:
        """Return how a view, given by its name or its number from 0, is read."""
        views = self.info["views"]
        name = view_name([*views], view)
        if (terms := self.info.get("confounds")) and not Confounds(terms).are_named:
            raise InputError(
                "The model removes confounds that have no names, so a batch cannot bring them. "
                "Fit it with named ones, and give each batch those columns."
            )
        if options is None:
            stored = self.info["settings"].get("read_options") or {}
            options = ReadOptions(**stored) if self.path else self._model._read_options
        dimensions = views[name].get("dimensions")
        return Reader(name, options, dimensions[0][0] if dimensions else None)

    def enrol(self, outbox: Outbox, view: str, accept: bool) -> bool:
        """Make this the ledger's current model, or raise. Return whether it is new there."""
        ledger, shown = outbox.ledger, storage.redact(outbox.ledger.url)
        if ledger.view not in (None, view):
            raise InputError(
                f"{shown} records embeddings of view {ledger.view}, not of view {view}. "
                "Give each view an outbox of its own."
            )
        last = ledger.models[-1]["id"] if ledger.models else None
        if last == self.id:
            return False
        if last is not None:
            published = any(entry.output for entry in ledger.entries)
            reason = self._disagreement(outbox, view, last) if published else None
            if reason and not accept:
                raise InputError(
                    f"The model has changed: {shown} was written with model {last}, and this is "
                    f"{self.id}, {reason}. Refit with --align-to, use a new outbox to embed "
                    "everything again, or pass --accept-model."
                )
            if reason or not published:
                storage.remove(outbox.probe_url)
            logger.warning("The model has changed from %s to %s.", last, self.id)
        ledger.view = view
        ledger.models.append(
            {
                "id": self.id,
                "method": self.info["method"],
                "n_components": self.info["n_components"],
                "path": self.path and storage.redact(self.path),
                "since": now(),
            }
        )
        return True

    def _disagreement(self, outbox: Outbox, view: str, last: str) -> str | None:
        from ncca_scale.jobs.batch.probe import concordance

        found = concordance(outbox.probe_url, self.load(None)._driver(view))
        if found is None:  # Nothing has been published since this outbox began to keep a probe.
            related = last in (self.info.get("aligned_to"), *self.info.get("ancestors", ()))
            return None if related else "whose coordinates may mean something else"
        if found >= _LEAST_CONCORDANCE:
            return None
        return (
            f"whose coordinates mean something else: on published rows, a component agrees to "
            f"{found:.2f}, and {_LEAST_CONCORDANCE} is needed"
        )
