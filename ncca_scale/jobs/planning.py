"""A fit's memory plan, as plain values."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.estimators import configured, method_class
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.resources import Resources
from ncca_scale.views import ReadOptions


def project_fit(
    x: str,
    y: str,
    method: str,
    settings: Mapping[str, Any],
    cluster: ClusterOptions,
    *,
    work_dir: str | None = None,
    read_options: ReadOptions | None = None,
) -> dict[str, Any]:
    """Project a fit, in bytes. A local cluster is not started, so any size will do."""
    check_inputs({"View x": x, "View y": y})
    estimator = configured(method_class(method), settings)
    estimator.set_params(work_dir=work_dir, read_options=read_options)
    if cluster.starts_workers:
        plan = estimator._plan_for(x, y, Resources(*cluster.local_shape()))
    else:
        with open_cluster(cluster):
            plan = estimator._plan_for(x, y, None)
    stages = plan.stages
    return {
        "n_rows": plan.problem.n_rows,
        "blocks": len(plan.partition),
        "block_rows": plan.block_rows,
        "workers": plan.resources.workers,
        "threads": plan.resources.threads,
        "memory_limit": plan.resources.memory,
        "memory": plan.peak_memory,
        "scratch": sum(cost.scratch for cost in stages.values()),
        "tasks": sum(cost.tasks for cost in stages.values()),
        "stages": {name: asdict(cost) for name, cost in stages.items()},
    }
