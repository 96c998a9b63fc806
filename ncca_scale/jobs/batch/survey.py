"""Comparing the inbox with the ledger: which batches are new, and which of those are ready."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

from ncca_scale import storage
from ncca_scale.errors import InputError, NCCAError
from ncca_scale.jobs.batch.inputs import Input, Span
from ncca_scale.jobs.batch.ledger import Entry, Ledger
from ncca_scale.jobs.batch.listing import stamp_of
from ncca_scale.jobs.batch.options import InboxOptions
from ncca_scale.jobs.batch.summary import Outcome, Status, Summary, skipped
from ncca_scale.jobs.batch.unfinished import open_for_writing
from ncca_scale.views.table import reading

T = TypeVar("T")

_LONGEST_PAUSE = 10.0  # Seconds that a run waits for a batch to settle; the next run does the rest.
_STALLED_SECONDS = 3600.0


@dataclass(frozen=True)
class NewBatch:
    """New rows, and what they were when first seen. They have settled at the time ``ready``."""

    input: Input
    span: Span
    stamp: str
    digest: str
    ready: float

    def is_unchanged(self) -> bool:
        """Raise `StorageError` if the store will not say."""

        def compare() -> bool:
            current = self.input.listed_again()
            if type(current) is not type(self.input):
                return False
            same_files = stamp_of(current.files_of(self.span)) == self.stamp
            return same_files or current.digest(self.span) == self.digest

        try:
            return read_patiently(self.input.name, compare)
        except InputError:
            return False


def read_patiently(name: str, read: Callable[..., T], *arguments: Any) -> T:
    """Return ``read(*arguments)``, or raise an error that blames the content or else the store."""

    def attempt() -> T:
        with reading(name):
            return read(*arguments)

    return storage.patiently(attempt)


@dataclass
class Survey:
    """Reports what needs no embedding, and updates the ledger in memory to match the inbox."""

    ledger: Ledger
    options: InboxOptions
    attempt: str
    """A digest of everything but the input that decides whether a batch is bad."""
    summary: Summary
    ledger_changed: bool = False
    retried: list[tuple[str, Span, str]] = field(default_factory=list)
    """The input, rows and state of each refused batch that gets another try as it is."""

    def new_batches(self, inputs: list[Input]) -> list[NewBatch]:
        recorded: dict[str, list[Entry]] = defaultdict(list)
        for entry in self.ledger.entries:
            recorded[entry.input].append(entry)
        batches: list[NewBatch] = []
        for listed in inputs:
            with self._reported(listed, None):
                source = read_patiently(listed.name, listed.identified)
                for span in self._open_spans(source, recorded[source.name]):
                    with self._reported(source, span):
                        batches += read_patiently(source.name, self._if_ready, source, span)
        return batches

    def _open_spans(self, source: Input, entries: list[Entry]) -> list[Span]:
        """Return the rows that no standing entry covers. A batch that is redone keeps its rows."""
        n_rows = read_patiently(source.name, lambda: source.n_rows)
        standing = [entry for entry in entries if self._stands(source, entry)]
        if n_rows is None:
            return [] if standing else [None]
        covered = [entry.rows or [0, n_rows] for entry in standing]
        cuts = {0, n_rows, *(min(row, n_rows) for entry in entries for row in entry.rows or ())}
        return [
            [start, stop]
            for start, stop in pairwise(sorted(cuts))
            if not any(low <= start < high for low, high in covered)
        ]

    def _stands(self, source: Input, entry: Entry) -> bool:
        if entry.state == "superseded":
            return False
        noticed = entry.changed_stamp
        same = read_patiently(source.name, self._is_same, source, entry)
        if entry.state == "published":
            if same:
                return True
            if self.options.redo_changed:
                entry.state, entry.changed_stamp, self.ledger_changed = "superseded", None, True
                return False
            reason = (
                f"it is not what was embedded as {entry.output}. Restore it, or pass "
                "--redo-changed to embed it again under a new name."
            )
            known = noticed == entry.changed_stamp
            self.summary.add(
                Outcome("changed", entry.input, entry.rows, reason=reason, known=known)
            )
            return True
        why = entry.error if entry.drift is None else self.options.drift_reason(entry.drift)
        if same and why and entry.attempt == self.attempt:
            status: Status = "bad" if entry.drift is None else "drifted"
            self.summary.add(Outcome(status, entry.input, entry.rows, None, entry.drift, why, True))
            return True
        if same and why:
            self.retried.append((entry.input, entry.rows, entry.state))
        self.ledger.entries.remove(entry)
        self.ledger_changed = True
        return False

    def _is_same(self, source: Input, entry: Entry) -> bool:
        """Read the content only if the files' sizes or times are new to the ledger."""
        stamp = stamp_of(source.files_of(entry.rows))
        if stamp == entry.stamp and entry.digest == source.checksum_digest():
            entry.digest, self.ledger_changed = source.digest(entry.rows), True
        shrunk = entry.rows and source.n_rows is not None and source.n_rows < entry.rows[1]
        if stamp == entry.changed_stamp and not shrunk and stamp != entry.stamp:
            return False
        same = not shrunk and (stamp == entry.stamp or source.digest(entry.rows) == entry.digest)
        marks = (stamp, None) if same else (entry.stamp, stamp)
        if marks != (entry.stamp, entry.changed_stamp):
            (entry.stamp, entry.changed_stamp), self.ledger_changed = marks, True
        return same

    def _if_ready(self, source: Input, span: Span) -> list[NewBatch]:
        files = source.files_of(span)
        changed = max(file.changed for file in (files or source.files).values())
        pause = self.options.settle - max(0.0, time.time() - changed)
        if pause > _LONGEST_PAUSE:
            reason = f"it changed within the last {self.options.settle:g} s (--settle)"
        elif span is None and self._has_writer(source):
            reason = "a process has it open for writing"
        elif reason := source.unfinished(span, self.options.allow_fill) or "":
            if time.time() - max(file.changed for file in source.files.values()) > _STALLED_SECONDS:
                raise InputError(
                    f"{reason}, and nothing has been written to it for over an hour. "
                    "Write it again, or remove it."
                )
        else:
            ready = time.time() + pause
            return [NewBatch(source, span, stamp_of(files), source.digest(span), ready)]
        self.summary.add(Outcome("waiting", source.name, span, reason=f"{reason}."))
        return []

    def _has_writer(self, source: Input) -> bool:
        return storage.is_local(source.url) and any(
            os.path.realpath(file.url) in self._being_written for file in source.files.values()
        )

    @cached_property
    def _being_written(self) -> set[str]:
        return open_for_writing()

    @contextmanager
    def _reported(self, source: Input, span: Span) -> Iterator[None]:
        try:
            yield
        except NCCAError as error:
            self.summary.add(skipped(source.name, span, error))
