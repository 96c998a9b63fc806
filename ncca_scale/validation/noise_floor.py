"""The noise floor: the top singular value when the pairing is shuffled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.fitting.description import Fit, Learned, Method
from ncca_scale.fitting.incomplete import Samples
from ncca_scale.fitting.inputs import Inputs
from ncca_scale.fitting.reducing import resampled
from ncca_scale.folds.shuffles import shuffled_view, shuffling
from ncca_scale.folds.split import Numbering, Split
from ncca_scale.linalg.routes import Routes
from ncca_scale.linalg.tolerances import ROUGH
from ncca_scale.methods.coupling import Coupling, balanced, truncated_svd
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import remove_blocks
from ncca_scale.views import View

SHUFFLES = 10
_DEVIATIONS = 4
# A shuffled fit stops early, and so understates its value by up to about this share.
_SLACK = 0.02
_TOLERANCES = replace(ROUGH, balance_tolerance=5e-3, balance_steps=40)

Order = Callable[[int, int, int], Numbering]
"""Given a seed, a view's position and its number of rows, returns their new order."""


def noise_floor(
    fit: Fit, method: Method, inputs: Inputs, learned: Learned, split: Split | None
) -> dict[str, Any]:
    """What is learned from the pairing finds agreement in any, so each shuffle learns its own.

    Graphs that have not seen the pairing need no new search.
    """
    order = partial(_order, split, fit.job.folder("shuffled"))
    if learned.coupling and not inputs.samples:
        folder = f"{learned.coupling.folder}/shuffled"
        trial = partial(_top_value, folder, learned.coupling, order)
    else:
        trial = partial(_refitted_value, method.for_scoring(), fit, inputs.samples, order)
    trials = [partial(trial, fit.seed + at) for at in range(SHUFFLES)]
    is_small = fit.plan.n_blocks == 1 and not inputs.samples
    tops = np.array(
        fit.job.each_as_task(trials) if is_small else [each(fit.job) for each in trials]
    )
    floor = (1 + _SLACK) * max(tops.max(), tops.mean() + _DEVIATIONS * tops.std(ddof=1))
    return {"noise_floor": float(floor), "shuffled_values": tops.tolist()}


def _top_value(folder: str, s: Coupling, order: Order, seed: int, job: Job) -> float:
    job, b = job.at(folder), s.b.matrix

    def solve() -> float:
        routes = replace(b.routes, folder=job.folder(f"{seed}/routes"))
        own = order(seed, 1, b.routes.owners.n_rows)
        job.map(partial(_reroute, b.routes, routes, own), b.rows.blocks)
        a = replace(s.a, graph=s.a.graph.on(job))
        product = a @ replace(s.b, matrix=replace(b, routes=routes)).T
        mixed = balanced(product, _TOLERANCES if s.rows.balanced else None)
        value = truncated_svd(mixed, 1, _TOLERANCES, seed).values[0]
        remove_blocks(mixed.folder)
        remove_blocks(routes.folder)
        return float(value)

    return float(job.once(str(seed), solve))


def _reroute(old: Routes, new: Routes, order: Numbering, index: int) -> None:
    new.write(index, order(old.references(index)))


def _refitted_value(
    method: Method, fit: Fit, samples: Samples | None, order: Order, seed: int, job: Job
) -> float:
    """Residuals are shuffled, and lose their confounds again, as Freedman and Lane (1983) do."""

    job, name = job.at(fit.folder), f"shuffled-{seed}"

    def solve() -> float:
        trial, shuffle = job.trial(name), partial(_reordered, order, seed)
        own = replace(fit.on(trial), confounded={})
        if samples is None:
            learned = method.learn(resampled(own, name, shuffle))
        else:  # The other rows are projected by the fit's own reducers.
            leading = resampled(replace(own, designs={}), name, shuffle)
            learned = samples.shuffled(trial, partial(order, seed)).learn(method, leading)
        trial.clear()
        return float(learned.values.max())

    return float(job.once(f"shuffled/{seed}", solve))


def _order(split: Split | None, folder: str, seed: int, position: int, n_rows: int) -> Numbering:
    """The first view stays as it is. Rows that the split does not cover move one by one."""
    own = split if split and split.n_rows == n_rows else None
    return shuffling(own, n_rows, seed + SHUFFLES * position, folder) if position else np.asarray


def _reordered(order: Order, seed: int, position: int, view: View) -> View:
    return shuffled_view(view, order(seed, position, view.n_rows)) if position else view
