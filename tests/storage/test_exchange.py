"""Relays deliver every parcel, with a bounded number of reads for each block."""

import numpy as np
import pytest
from scipy import sparse

from ncca_scale import NCCA
from ncca_scale.storage import blocks, exchange
from ncca_scale.storage.exchange import Exchange
from tests.dense import curved_pairs, in_blocks


def contents(sender, receiver):
    size = 100 if sender == receiver else (sender + receiver) % 3  # Linked, copied, or empty.
    return np.full(size, 1000 * sender + receiver)


@pytest.mark.parametrize(("senders", "receivers"), [(3, 3), (16, 16), (64, 64), (19, 7), (11, 40)])
def test_relays_keep_the_reads_few(job, monkeypatch, senders, receivers):
    monkeypatch.setattr(exchange, "_ON_DISK", (4, 64))
    post, everyone = Exchange(job.folder("post"), senders), range(receivers)
    for sender in range(senders):
        post.send(
            sender, ((to, {"v": contents(sender, to)}) for to in everyone if to != sender + 1)
        )
    reads, read = [], blocks._read
    monkeypatch.setattr(blocks, "_read", lambda *args: reads.append(args) or read(*args))
    job.deliver(post, receivers)
    for to in everyone:
        expected = [(s, contents(s, to).tolist()) for s in range(senders) if to != s + 1]
        assert [(s, parcel["v"].tolist()) for s, parcel in post.receive(to, "v")] == expected
    assert len(reads) <= 14 * max(senders, receivers)


def test_a_fit_through_relays_is_the_same_fit(monkeypatch):
    x, y = curved_pairs(500)
    direct = NCCA(2, operator="assembled", keep_operator=True).fit(x, y)
    monkeypatch.setattr(exchange, "_ON_DISK", (2, 256))
    relayed = in_blocks(NCCA(2, operator="assembled", keep_operator=True), 200).fit(x, y)
    np.testing.assert_allclose(relayed.embedding_x_, direct.embedding_x_, atol=1e-3)
    found, expected = (sparse.vstack(list(each.operator_blocks())) for each in (relayed, direct))
    assert abs(found - expected).max() < 1e-6
