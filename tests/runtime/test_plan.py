"""The memory plan, against its own refusals and against the operating system."""

import re

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from ncca_scale import NCCA
from ncca_scale.errors import PlanError
from ncca_scale.neighbors.choice import search_needs
from ncca_scale.runtime.plan import MIB, Plan, make_plan
from ncca_scale.runtime.problem import Problem, ViewShape
from ncca_scale.runtime.resources import Resources
from tests.dense import curved_pairs, in_blocks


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
    view = ViewShape(columns, min(columns, 100), k, reduce_bytes=48 * columns**2)
    problem = Problem(n, (view, view), rank, search_needs(search, n, view.dims, k), assembled)
    with pytest.raises(PlanError) as refusal:
        make_plan(problem, Resources(2, threads, 200 * MIB))
    limit = int(re.search(r"(\d+)MiB would do", str(refusal.value))[1]) * MIB
    make_plan(problem, Resources(2, threads, limit))
    with pytest.raises(PlanError):  # It is the least, in the message's steps of 64 MiB.
        make_plan(problem, Resources(2, threads, limit - 64 * MIB))


def test_blocks_stay_large_as_rows_grow():
    problems = [Problem(n, (ViewShape(784, 100, 15),) * 2, 9) for n in (10**6, 10**7, 10**8)]
    rows = [make_plan(problem, Resources(2, 1, 1024 * MIB)).block_rows for problem in problems]
    assert min(rows) > 100_000
    assert max(rows) < 1024 * MIB / (3 * 4 * 100)  # A search holds three copies of its rows.


def test_where_blocks_dominate_the_projection_is_near_the_resident_peak(tmp_path, monkeypatch):
    """What each stage adds to an idle worker, which has loaded all that it needs."""
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((160_000, 3), np.float32)
    paths = tmp_path / "x.npy", tmp_path / "y.npy"
    for path in paths:
        noisy = shared + 0.5 * rng.standard_normal(shared.shape, "f4")
        np.save(path, noisy @ rng.standard_normal((3, 60), "f4"))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GiB"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as fresh,
        Client(fresh) as client,
    ):
        NCCA(2, search="scan").fit(*curved_pairs(300))
        [idle] = client.run(lambda: psutil.Process().memory_info().rss).values()
        # With no blocks kept in memory, what is measured is the tasks' own.
        monkeypatch.setattr(Plan, "resident_bytes", 0)
        monkeypatch.setattr(Resources, "least_resident_bytes", 0)
        model = in_blocks(NCCA(10, 20), 80_000)
        plan = model._plan_for(*paths)
        measured = model.fit(*paths, out=tmp_path / "model").info_["stages"]
    assert set(measured) == set(plan.stages)
    assert idle <= plan.idle_bytes
    shares = {
        stage: (measured[stage]["peak_memory"] - idle) / (cost.memory - plan.idle_bytes)
        for stage, cost in plan.stages.items()
    }
    assert max(shares.values()) <= 1, shares
    # The plan is for the worst locality, which these rows do not have.
    assert min(shares[stage] for stage in ("neighbors", "affinity", "svd")) > 0.15, shares


@pytest.mark.parametrize("n_rows", [10**5, 10**6, 10**8])
def test_a_worker_has_room_for_its_task_and_its_resident_blocks(n_rows):
    plan = make_plan(Problem(n_rows, (ViewShape(16, 16, 15),) * 2, 6), Resources(2, 1, 1024 * MIB))
    assert plan.resident_bytes > 64 * MIB
    assert plan.peak_memory + plan.resident_bytes <= 0.8 * 1024 * MIB
