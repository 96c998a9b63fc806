"""The outbox's record of every batch. A batch is published if, and only if, it is listed so."""

import json
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any, Literal

from ncca_scale import storage
from ncca_scale.errors import StorageError

NAME = "ledger.json"
FORMAT = "ncca-scale ledger"
FORMAT_VERSION = 1

State = Literal["publishing", "published", "superseded", "bad", "drifted"]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class Entry:
    """One batch; docs/scheduled-embedding.md defines the fields."""

    input: str
    rows: list[int] | None
    state: State
    model: str
    stamp: str
    digest: str
    time: str = field(default_factory=now)
    output: str | None = None
    drift: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    attempt: str | None = None
    staging: str | None = None
    changed_stamp: str | None = None


class Ledger:
    """The file in memory. Only the run that holds the outbox may `save` it."""

    def __init__(self, outbox: str) -> None:
        self.url = f"{outbox}/{NAME}"
        self.view: str | None = None
        self.models: list[dict[str, Any]] = []
        self.entries: list[Entry] = []
        self._revision = 0
        self._etag: str | None = None
        if storage.exists(self.url):
            self._read()

    def save(self) -> None:
        self._revision += 1
        head = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "revision": self._revision,
            "view": self.view,
            "models": self.models,
        }
        # One batch a line keeps a long ledger quick to write and easy to grep.
        lines = ",\n".join(json.dumps(_without_blanks(vars(entry))) for entry in self.entries)
        content = f'{json.dumps(head)[:-1]}, "batches": [\n{lines}\n]}}\n'.encode()
        if storage.is_s3(self.url):
            self._replace_on_s3(content)
            return
        with storage.create(self.url, durable=True) as file:
            file.write(content)

    def _replace_on_s3(self, content: bytes) -> None:
        """Write only over what was read, so that a run that outslept its lease undoes nothing."""
        fs, path = storage.filesystem(self.url)
        bucket, key, _ = fs.split_path(path)
        condition = {"IfMatch": self._etag} if self._etag else {"IfNoneMatch": "*"}
        with storage.explained(self.url):
            try:
                answer = fs.call_s3("put_object", Bucket=bucket, Key=key, Body=content, **condition)
            except OSError:  # The retry of a write whose reply was lost is refused.
                answer = fs.info(path) if storage.exists(self.url) else None
                if answer is None or storage.read_bytes(self.url) != content:
                    raise
        self._etag = answer["ETag"]

    def _read(self) -> None:
        shown = storage.redact(self.url)
        if storage.is_s3(self.url):
            fs, path = storage.filesystem(self.url)
            self._etag = fs.info(path)["ETag"]
        try:
            stored = storage.read_json(self.url)
            if stored["format"] != FORMAT:
                raise ValueError("it is of another program")
            if stored["format_version"] > FORMAT_VERSION:
                raise StorageError(
                    f"The ledger {shown} has format version {stored['format_version']}, and this "
                    f"ncca-scale reads up to {FORMAT_VERSION}. Upgrade ncca-scale."
                )
            self.entries = [_entry(batch) for batch in stored["batches"]]
            self.view, self.models = stored["view"], list(stored["models"])
            self._revision = int(stored["revision"])
        except (ValueError, KeyError, TypeError) as error:
            raise StorageError(
                f"Cannot read the ledger {shown} ({error!r}), so nothing can tell what was "
                "published. Restore it from a copy, or use a new outbox."
            ) from error


def _entry(record: dict[str, Any]) -> Entry:
    """Keys that a later release adds within this format version are passed over."""
    known = {item.name: record[item.name] for item in fields(Entry) if item.name in record}
    return Entry(known.pop("input"), known.pop("rows", None), **known)


def _without_blanks(record: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in record.items() if value not in (None, [])}
