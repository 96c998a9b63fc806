"""The memory plan, against its own refusals and against the operating system."""

import re

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from ncca_scale import NCCA
from ncca_scale.errors import PlanError
from ncca_scale.runtime.plan import _IDLE_BYTES, MIB, Problem, ViewShape, make_plan
from ncca_scale.runtime.resources import Resources


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.integers(100, 10**8),
    st.integers(2, 2000),
    st.integers(2, 200),
    st.integers(1, 120),
    st.sampled_from(["auto", "nndescent"]),
    st.booleans(),
    st.integers(1, 4),
)
def test_a_refusal_names_a_limit_that_will_do(n, columns, k, rank, search, assembled, threads):
    problem = Problem(n, (ViewShape(columns, min(columns, 100), k),) * 2, rank, search, assembled)
    with pytest.raises(PlanError) as refusal:
        make_plan(problem, Resources(2, threads, 200 * MIB))
    limit = int(re.search(r"(\d+)MiB would do", str(refusal.value))[1]) * MIB
    assert make_plan(problem, Resources(2, threads, limit)).peak_memory <= 0.8 * limit


def test_memory_is_bounded_as_rows_grow():
    for n in (10**5, 10**6, 10**7):
        plan = make_plan(Problem(n, (ViewShape(784, 100, 15),) * 2, 9), Resources(2, 1, 1024 * MIB))
        assert plan.fits


def test_each_stages_resident_peak_is_within_its_projection(tmp_path):
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((40_000, 4), np.float32)
    paths = tmp_path / "x.npy", tmp_path / "y.npy"
    for path in paths:
        np.save(
            path,
            (shared + 0.3 * rng.standard_normal(shared.shape, "f4"))
            @ rng.standard_normal((4, 300), "f4"),
        )
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GiB"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as fresh, Client(fresh):
        model = NCCA(4, 15, operator="assembled")
        plan, measured = (
            model._plan_for(*paths),
            model.fit(*paths, out=tmp_path / "model").info_["stages"],
        )
    assert set(measured) == set(plan.stages)
    for stage, cost in plan.stages.items():
        # The plan allows for the compiler throughout, but a fresh worker loads it after reducing.
        unloaded = plan.idle_bytes - _IDLE_BYTES["small"] if stage == "reduce" else 0
        assert (cost.memory - unloaded) / 4 < measured[stage]["peak_memory"] <= cost.memory, stage
