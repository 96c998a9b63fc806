"""Publishing exactly once, which a `move` alone cannot do: the next run finishes these steps.

1. write the output in a hidden folder      killed: the next run deletes it and starts again
2. list it in the ledger as "publishing"    killed: the next run goes on from step 3
3. move it into place
4. list it as "published"
"""

import os
import re
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

from ncca_scale import storage
from ncca_scale.errors import OutputExistsError
from ncca_scale.jobs.batch.ledger import NAME, Entry, Ledger, now
from ncca_scale.jobs.batch.summary import LockedOutError
from ncca_scale.storage.locks import holding
from ncca_scale.storage.publish import move

_HIDDEN = ".ncca-scale"
_NOTE = "holder.json"
_PROBE = "probe.npz"
_PARTIAL = re.compile(rf"\.({NAME}|{_NOTE}|{_PROBE})\..*\.partial")


class Outbox:
    """An outbox that this run holds."""

    def __init__(self, url: str, confirm: Callable[[], None]) -> None:
        self.url = url
        self.ledger = Ledger(url)
        self.probe_url = f"{url}/{_HIDDEN}/{_PROBE}"
        self._confirm = confirm
        self._staging = f"{url}/{_HIDDEN}/staging"

    def save(self) -> None:
        self._confirm()
        self.ledger.save()

    def new_folder(self) -> str:
        """Return a hidden folder that the next run removes if this one does not."""
        return f"{self._staging}/{uuid.uuid4().hex}"

    @contextmanager
    def scratch(self) -> Iterator[str]:
        folder = self.new_folder()
        try:
            yield folder
        finally:
            storage.remove(folder)

    def free_name(self, stem: str, suffix: str) -> str:
        """Return an output name that the ledger has never used."""
        used = {entry.output for entry in self.ledger.entries} | {NAME}
        name, revision = stem + suffix, 1
        while name in used:
            revision += 1
            name = f"{stem}.r{revision}{suffix}"
        if storage.occupied(f"{self.url}/{name}"):
            raise OutputExistsError(
                f"{name} is in the outbox but not in its ledger, so it is never replaced. "
                "Move it away, or use a new outbox."
            )
        return name

    def publish(self, entry: Entry, folder: str) -> None:
        """Commit the output that is complete in ``folder``, and move it into place."""
        storage.sync(folder)
        entry.state, entry.staging = "publishing", os.path.basename(folder)
        self.ledger.entries.append(entry)
        self.save()
        self._finish(entry)

    def recover(self) -> list[Entry]:
        """Finish what a killed run committed, which is returned, and delete what it did not."""
        left = storage.children(self._staging)
        if left and self.ledger.view and not storage.is_local(self.url):
            self.save()  # After this, a run that is only asleep can no longer commit its folder.
        finished = []
        for entry in [entry for entry in self.ledger.entries if entry.state == "publishing"]:
            if entry.staging in left or _is_whole(f"{self.url}/{entry.output}"):
                self._finish(entry)
                finished.append(entry)
            else:  # Someone deleted the hidden folder, so the batch is embedded again.
                storage.remove(f"{self.url}/{entry.output}")
                self.ledger.entries.remove(entry)
                self.save()
        for name in left:
            storage.remove(f"{self._staging}/{name}")
        for folder in self.url, f"{self.url}/{_HIDDEN}":
            for name in storage.children(folder):
                if _PARTIAL.fullmatch(name):
                    storage.remove(f"{folder}/{name}")
        return finished

    def _finish(self, entry: Entry) -> None:
        folder, target = f"{self._staging}/{entry.staging}", f"{self.url}/{entry.output}"
        parent, main = os.path.split(target)
        # An emptied folder proves that the move happened, even if a consumer took the output.
        if storage.is_local(folder) or not _is_whole(target):
            for name in sorted(storage.children(folder), key=lambda name: name == main):
                move(f"{folder}/{name}", f"{storage.make_folder(parent)}/{name}")
        entry.state, entry.staging = "published", None
        self.save()
        storage.remove(folder)


@contextmanager
def open_outbox(url: str, max_busy: float) -> Iterator[Outbox | None]:
    """Yield the outbox, held against other runs; or None if one of them has it, and is working."""
    note = f"{url}/{_HIDDEN}/{_NOTE}"
    with holding(f"{url}/{_HIDDEN}") as confirm:
        if confirm is None:
            _check_holder(url, note, max_busy)
            yield None
            return
        holder = f"process {os.getpid()} on {socket.gethostname()}"
        storage.write_json(note, {"holder": holder, "since": now()})
        try:
            yield Outbox(url, confirm)
        finally:
            with suppress(OSError):
                confirm()
                storage.remove(note)


def _check_holder(url: str, note: str, max_busy: float) -> None:
    """Raise if the run that holds the outbox began, and last finished a batch, too long ago."""
    for _ in range(2):  # A run that has only just begun has yet to replace a killed run's note.
        try:
            noted = storage.read_json(note)
            holder, since = noted["holder"], datetime.fromisoformat(noted["since"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            storage.write_json(note, {"holder": "another run", "since": now()})
            return
        times = [since, *(datetime.fromisoformat(entry.time) for entry in Ledger(url).entries)]
        if (idle := time.time() - max(times).timestamp()) <= max_busy:
            return
        time.sleep(1)
    raise LockedOutError(
        f"{storage.redact(url)} is held by {holder}, which has finished no batch for {idle:,.0f} "
        "s. End that run if it hangs, or raise --max-busy if one batch takes so long."
    )


def _is_whole(output: str) -> bool:
    return storage.exists(f"{output}/zarr.json" if output.endswith(".zarr") else output)
