"""The ledger's format. ledger-v1.json was written by release 0.1.0, and is never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ncca_scale.errors import StorageError
from tests.jobs.batch.support import growing, statuses

_VERSION_1 = Path(__file__).with_name("ledger-v1.json")


def fill_inbox(inbox):
    values = np.arange(1.0, 91).reshape(30, 3) / 64
    (inbox / "a.csv").write_bytes(b"p,q,r\n0.5,0.25,1\n-1,0.5,0\n")
    return growing(inbox / "b.zarr", values[:20]), values[20:]


def test_a_version_1_ledger_still_tells_old_from_new(site):
    array, more = fill_inbox(site.inbox)
    array.append(more)
    site.outbox.mkdir()
    shutil.copy(_VERSION_1, site.outbox / "ledger.json")
    assert statuses(site.run(accept_model=True)) == {"b.zarr[20:30]": "published"}
    for old, kept in zip(
        json.loads(_VERSION_1.read_text())["batches"], site.batches(), strict=False
    ):
        assert {**kept, "stamp": None} == {**old, "stamp": None}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
        (lambda text: text[: len(text) // 2], "Restore it"),
        (lambda text: '{"accounts": []}', "Restore it"),
    ],
)
def test_a_newer_or_damaged_ledger_is_refused_and_left_alone(site, edit, message):
    fill_inbox(site.inbox)
    site.outbox.mkdir()
    text = edit(_VERSION_1.read_text())
    (site.outbox / "ledger.json").write_text(text)
    with pytest.raises(StorageError, match=message):
        site.run(accept_model=True)
    assert (site.outbox / "ledger.json").read_text() == text
    assert site.outputs() == []
