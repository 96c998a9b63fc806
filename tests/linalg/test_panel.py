"""Names of results, and samples of rows."""

import numpy as np

from ncca_scale.linalg.panel import name_for, stored_panel
from ncca_scale.linalg.sampling import sample_of
from ncca_scale.partition import Partition


def test_different_inputs_have_different_names():
    zeros = np.zeros(2000)
    inputs = [
        *[(5, 55), (55, 5), (555,), ("5", 55), ((5, 55),), ((5,), 55), (None,), ("None",)],
        *[({"a": 1},), ({"b": 1},), (zeros,), (zeros.reshape(2, -1),), (zeros.astype(int),)],
        *[([zeros],), ([zeros + np.eye(2000)[1000]],)],
    ]
    assert len({name_for(*each) for each in inputs}) == len(inputs)


def test_a_sample_does_not_depend_on_the_blocks(job):
    rows, samples = np.arange(5000.0)[:, None], []
    for size in (5000, 700):
        panel = stored_panel(job.folder(str(size)), rows, Partition.of_size(5000, size))
        samples += sample_of(job, [panel], 400, seed=0)
    np.testing.assert_array_equal(*samples)
    assert len(np.unique(samples[0])) == 400
    assert abs(samples[0].mean() - 2500) < 3 * rows.std() / 20
