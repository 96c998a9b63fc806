"""Copies of a job's blocks, from which it resumes, and from which a lost worker's come back."""

import time
import uuid
from collections.abc import Hashable
from typing import Any, NamedTuple

from ncca_scale import storage
from ncca_scale.runtime.engine import Engine, Round
from ncca_scale.runtime.progress import logger
from ncca_scale.storage.blocks import is_on_store, remove_blocks
from ncca_scale.storage.blocks.packs import SUFFIX, Copy, pack, unpack

_MANIFEST = "checkpoint.json"
_BYTES_A_SECOND = 1e8  # What one worker is taken to write, until that has been timed.
_TIMED_BYTES = 2**24
_STAGE_SHARE = 0.1
# Within a stage: the least seconds between two, and the most of the time that they may take.
_INTERVAL, _TIME_SHARE = 30, 0.05


class _Saved(NamedTuple):
    serial: Hashable
    copy: Copy


def read_manifest(folder: str) -> Any:
    """Return the ``root`` of an interrupted job's blocks, and each worker's ``copies``; or None."""
    url = f"{folder}/{_MANIFEST}"
    return storage.read_json(url) if storage.exists(url) else None


class Checkpoints:
    """Each worker packs its new blocks into one file in ``folder``.

    If the workers do not share that, each one's pack goes to the next, and nothing can resume.
    """

    def __init__(self, engine: Engine, root: str, folder: str, resumable: bool) -> None:
        self._engine, self._root = engine, root
        self._folder = folder if engine.sees(folder) else f"{root}/checkpoints"
        self.is_resumable = resumable and is_on_store(self._folder)
        self._saved: dict[str, _Saved] = {}
        self._rate = _BYTES_A_SECOND
        self._last = self._looked = time.monotonic()
        if resumable and not self.is_resumable:
            logger.warning(
                "The workers cannot see %s, so this job cannot resume if it is interrupted. For "
                "that, give a shared folder or an object store as work_dir (--work-dir).",
                storage.redact(folder),
            )

    def resume(self, manifest: Any) -> None:
        self._engine.run(Round("resume", unpack, manifest["copies"]))
        copies = {url: (a, b) for share in manifest["copies"] for url, (a, b) in share.items()}
        with self._engine.snapshot() as holdings:
            self._saved = {u: _Saved(own[u][0], copies[u]) for own in holdings for u in own}
        self._engine.note_copies(copies)
        self._last = time.monotonic()
        logger.info("job: resumed from the workspace")

    def between_stages(self) -> None:
        """Save, unless that would take over a tenth as long as the work at risk did."""
        if self.is_resumable:
            self.save(_STAGE_SHARE)

    def between_rounds(self) -> None:
        if time.monotonic() >= max(self._last + _INTERVAL, self._looked + _INTERVAL / 10):
            self._looked = time.monotonic()
            self.save(_TIME_SHARE)

    def save(self, time_share: float = float("inf")) -> None:
        with self._engine.snapshot() as holdings:
            own = [{u: v for u, v in each.items() if not u.endswith(SUFFIX)} for each in holdings]
            packs = {url for each in holdings for url in each}
            saved = {
                url: kept
                for each in own
                for url, (serial, _) in each.items()
                if (kept := self._saved.get(url)) and kept.serial == serial
                if is_on_store(kept.copy[0]) or kept.copy[0] in packs
            }
            new = [[url for url in each if url not in saved] for each in own]
            size = max(sum(each[u][1] for u in urls) for each, urls in zip(own, new, strict=True))
            started = time.monotonic()
            if not any(new) or size / self._rate > time_share * (started - self._last):
                return
            tasks = [(f"{self._folder}/{uuid.uuid4().hex}{SUFFIX}", urls) for urls in new]
            shift = int(not is_on_store(self._folder))
            self._engine.run(Round("checkpoint", pack, tasks[shift:] + tasks[:shift]))
            for each, (packed, urls) in zip(own, tasks, strict=True):
                saved |= {url: _Saved(each[url][0], (packed, at)) for at, url in enumerate(urls)}
            if self.is_resumable:
                copies = [{url: saved[url].copy for url in each} for each in own]
                manifest = {"root": self._root, "copies": copies}
                storage.write_json(f"{self._folder}/{_MANIFEST}", manifest)
            self._engine.note_copies({url: each.copy for url, each in saved.items()})
            for outdated in _packs(self._saved) - _packs(saved):
                remove_blocks(outdated)
            self._saved, self._last = saved, time.monotonic()
            if size > _TIMED_BYTES:
                self._rate = size / (self._last - started)


def _packs(saved: dict[str, _Saved]) -> set[str]:
    return {each.copy[0] for each in saved.values()}
