"""Every parcel arrives, in the senders' order, in this process and between workers."""

from functools import partial

import numpy as np
import pytest

from ncca_scale.runtime.job import open_job
from ncca_scale.storage.exchange import Exchange


def contents(sender, receiver):
    # The large ones do not all come with the first message, and do not fit in a worker's memory.
    size = 3_000_000 if receiver == 0 and sender < 4 else (sender + receiver) % 3
    return np.full(size, 1000 * sender + receiver)


def send(post, receivers, sender):
    post.send(sender, ((to, {"v": contents(sender, to)}) for to in receivers if to != sender + 1))


def received(post, to):
    parcels = post.receive(to, "v")
    return [at for at, parcel in parcels if np.array_equal(parcel["v"], contents(at, to))]


@pytest.mark.parametrize("in_process", [True, False])
@pytest.mark.parametrize(("senders", "receivers"), [(4, 3), (19, 7), (11, 40)])
def test_every_parcel_arrives(client, in_process, senders, receivers):
    with open_job(in_process=in_process) as job:
        post, everyone = Exchange(job.folder("post"), senders), range(receivers)
        job.map(partial(send, post, everyone), range(senders))
        expected = [[at for at in range(senders) if to != at + 1] for to in everyone]
        assert job.map(partial(received, post), everyone) == expected
        assert received(post, 2) == expected[2]
