import time

import pytest

from ncca_scale.runtime.threads import threaded_map, wait_for_turn


def test_turns_come_in_order_however_late_a_call_is():
    order = []

    def call(item):
        time.sleep(0.01 * (6 - item))
        wait_for_turn()
        order.append(item)
        return -item

    assert threaded_map(call, range(6), 3) == [0, -1, -2, -3, -4, -5]
    assert order == [0, 1, 2, 3, 4, 5]


def test_a_call_that_fails_leaves_nobody_waiting():
    def call(item):
        share = 1 / item
        wait_for_turn()
        return share

    with pytest.raises(ZeroDivisionError):
        threaded_map(call, range(5), 2)
