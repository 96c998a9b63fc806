"""Samples that lack some views. Those that have all choose the space; all are then solved on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from ncca_scale.errors import InputError
from ncca_scale.fitting.description import Fit, Learned, Method, Views
from ncca_scale.fitting.graphs import Neighborhoods
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.folds.shuffles import shuffled_view
from ncca_scale.folds.split import Numbering, looked_up
from ncca_scale.linalg.panel import Panel, Tall, rowwise, stored_panel, width
from ncca_scale.neighbors.affinity import Kernel
from ncca_scale.neighbors.graph import Graph
from ncca_scale.neighbors.members import Members, PartialGraph
from ncca_scale.partition import Partition
from ncca_scale.reduce.normalize import normalized_view
from ncca_scale.reduce.projecting import project
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan, make_plan
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.views import subset

_FEWEST_COMPLETE = 60


@dataclass(frozen=True)
class Samples:
    """Each view's own rows; the file at ``url`` numbers their samples, by the view's position.

    A fit's steps before the graphs get ``leading``: the samples that have every view. Where those
    are too few, ``is_paired`` is false, and they get as many rows of each view, good only for PCA.
    """

    views: Views
    is_paired: bool
    url: str
    count: int

    @classmethod
    def of(cls, job: Job, views: Views, present: np.ndarray) -> "Samples":
        names, counts = [*views], present.sum(axis=1)
        _check_linked(names, present)
        if lone := int((counts < 2).sum()):
            job.warn(
                f"{lone:,} of the {len(counts):,} samples have fewer than two views, and were left "
                "out. If they should have more, check their ids."
            )
        url, complete = f"{job.folder('samples')}/numbers", counts == len(names)
        is_paired = int(complete.sum()) >= min(_FEWEST_COMPLETE, (len(counts) - lone) / 2)
        numbers = [np.flatnonzero(has & (counts > 1)) for has in present.T]
        arrays, fewest = dict[str, np.ndarray](), min(map(len, numbers))
        for at, own in enumerate(numbers):
            spread = np.isin(np.arange(len(own)), np.linspace(0, len(own) - 1, fewest).astype(int))
            arrays[f"{at}"], arrays[f"kept-{at}"] = own, counts[present[:, at]] > 1
            arrays[f"leading-{at}"] = complete[own] if is_paired else spread
        write_block(url, arrays)
        return cls(_subsets(views, url, "kept"), is_paired, url, len(counts))

    @property
    def leading(self) -> Views:
        return self.leading_of(self.views)

    def leading_of(self, views: Views) -> Views:
        """Return the same rows of other views, such as the embeddings."""
        return _subsets(views, self.url, "leading")

    def numbers(self, view: str) -> np.ndarray:
        """Return the sample of each of a view's rows."""
        return open_block(self.url)[f"{[*self.views].index(view)}"]

    def shuffled(self, job: Job, order: Callable[[int, int], Numbering]) -> "Samples":
        """``order(position, n)`` reorders n rows of a view: the leading ones, and the others."""
        arrays, url = {}, f"{job.workspace}/orders"
        for at in range(len(self.views)):
            is_leading = open_block(self.url)[f"leading-{at}"]
            arrays[f"{at}"] = own = np.arange(len(is_leading))
            for rows in map(np.flatnonzero, (is_leading, ~is_leading)):
                own[rows] = rows[order(at, len(rows))(np.arange(len(rows)))]
        write_block(url, arrays)
        views = {}
        for at, (name, view) in enumerate(self.views.items()):  # A row keeps its own confounds.
            own_order = partial(looked_up, url, f"{at}")
            design = view.confounds and shuffled_view(view.confounds, own_order)
            views[name] = replace(shuffled_view(view, own_order), confounds=design)
        return replace(self, views=views)

    def learn(self, method: Method, fit: Fit) -> Learned:
        """Given the fit of the ``leading`` rows, learn from all."""
        assert isinstance(method, NCCAMethod)
        if not self.is_paired and method.space.kind != "pca":
            raise InputError("Too few samples have every view to learn a space. Use space='pca'.")
        placed, job = method.space.place(fit), fit.job.at(f"{fit.folder}/all")
        problem = replace(fit.plan.problem, n_rows=self.count)
        size = fit.plan.block_rows if fit.plan.is_forced else None
        plan = make_plan(problem, fit.plan.resources, size)
        job, views, numbers = job.at(f"{job.workspace}/{plan.block_rows}"), {}, {}
        with job.stage("reduce"):
            for at, (name, view) in enumerate(self.views.items()):
                blocks = Partition.of_size(view.n_rows, plan.block_rows)
                read, reduced = normalized_view(fit.normalizers[name], view), fit.views[name]
                rows = project(job, f"{at}/rows", read, reduced.reducer_url, blocks)
                rows = rowwise(placed.maps[name], rows).stored(job) if placed.maps else rows
                views[name] = replace(reduced, rows=rows, dims=width(rows))
                numbers[name] = stored_panel(
                    job.folder(f"{at}/numbers"), self.numbers(name), blocks
                )
        whole = replace(fit, job=job, plan=plan, views=views, wide=None)
        if not method.space.alone:
            learned = among_members(method, whole, numbers)
            stages = {view: (*placed.stages(view), *own) for view, own in learned.stages.items()}
            return replace(learned, stages=stages)
        job.warn(
            f"The model is a map with no neighbours (blend=1), which is learned only from the "
            f"{fit.n_rows:,} samples that have every view. A smaller blend learns from all."
        )
        learned = replace(placed, fit=whole).as_map()
        return replace(learned, arrays=_arrays(numbers))


def among_members(method: NCCAMethod, fit: Fit, numbers: Mapping[str, Panel]) -> Learned:
    """Learn from rows that are in their space. The plan is for all the samples."""
    near, sizes = method.neighborhoods, [each.partition.n_rows for each in numbers.values()]
    near = _PartialNeighborhoods(near.all_kernels, near.search, near.recall, numbers, min(sizes))
    learned = replace(method.in_place(), neighborhoods=near).learn(fit)
    learned.info["n_rows"] = fit.n_rows
    return replace(learned, arrays=_arrays(numbers))


@dataclass(frozen=True)
class _PartialNeighborhoods(Neighborhoods):
    numbers: Mapping[str, Panel]
    fewest: int
    aligned: ClassVar[bool] = False

    def kernels(self, n_rows: int) -> tuple[Kernel, ...]:
        return super().kernels(self.fewest)

    def graphs(self, fit: Fit) -> list[Graph]:
        graphs: list[Graph] = []
        for at, (numbers, kernel) in enumerate(
            zip(self.numbers.values(), self.kernels(0), strict=True)
        ):
            alone = [kernel if other == at else None for other in range(len(self.numbers))]
            own = replace(fit, plan=_for_rows(fit.plan, numbers.partition.n_rows))
            [graph] = Neighborhoods(alone, self.search, self.recall).graphs(own)
            with fit.job.stage("affinity"):
                members = Members.of(fit.job, numbers, fit.plan.partition, fit.plan.dtype)
            shared: dict[str, Any] = {
                "dtype": fit.plan.dtype,
                "members": members,
            }
            graphs.append(PartialGraph(**vars(graph) | shared))
        return graphs


def _subsets(views: Views, url: str, mask: str) -> Views:
    named = enumerate(views.items())
    return {v: subset(rows, partial(looked_up, url, f"{mask}-{at}")) for at, (v, rows) in named}


def _check_linked(names: list[str], present: np.ndarray) -> None:
    shared = np.array([present[has].sum(axis=0) for has in present.T])
    count, labels = connected_components(shared > 1)
    if count > 1:
        apart = " / ".join(", ".join(np.array(names)[labels == each]) for each in range(count))
        raise InputError(
            f"The views fall into sets that have no samples in common: {apart}. Check their ids, "
            "or fit each set on its own."
        )


def _for_rows(plan: Plan, n_rows: int) -> Plan:
    return replace(plan, problem=replace(plan.problem, n_rows=n_rows))


def _arrays(numbers: Mapping[str, Panel]) -> dict[str, np.ndarray | Tall]:
    return {f"{view}/samples": each for view, each in numbers.items()}
