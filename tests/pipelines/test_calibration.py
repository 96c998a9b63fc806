"""The calibration's own counting, and one run of each of its designs."""

import pytest

from pipelines.calibration import __main__ as calibration
from pipelines.calibration.designs import RELATED, UNRELATED


def test_a_run_without_a_verdict_counts_neither_way():
    runs = [{"p_value": p, "unsupported": None} for p in ([0.01, 0.5], [0.5, 0.5])]
    runs.append({"p_value": [None, None], "unsupported": "Too few."})
    assert calibration.false_alarms(runs) == "50.0% (1 with no verdict)"


@pytest.mark.parametrize("design", UNRELATED | RELATED)
def test_each_design_gets_a_verdict(design, usual_refits):
    found = calibration.run("CCA", design, 0, 0)
    assert found["unsupported"] is None
    assert design in RELATED or min(found["p_value"]) > 1e-3
