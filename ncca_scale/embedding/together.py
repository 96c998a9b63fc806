"""Several views' embeddings of the same samples, combined. A sample may lack some views."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.embedding.driver import Driver, open_samples
from ncca_scale.methods.pairs import Evidence
from ncca_scale.model import Model
from ncca_scale.runtime.job import Job
from ncca_scale.views import ReadOptions, RowIds, View, open_view

_HIGHEST = 0.99
_HIGHEST_IN_TRAINING = 0.95  # Singular values overstate what new pairs give.

Combine = Callable[[Sequence[np.ndarray]], np.ndarray]


def evidence_of(model: Model) -> Evidence:
    info = model.info
    if held := info.get("held_out") or info.get("compacted", {}).get("full_held_out"):
        correlations = np.clip(held.get("unrotated", held["correlations"]), 0, _HIGHEST)
    else:
        correlations = np.clip(info["singular_values"], 0, _HIGHEST_IN_TRAINING)
    return Evidence(correlations, model.arrays.read("rotation"))


def combined(
    drivers: Sequence[Driver],
    sources: Mapping[str, Any],
    confounds: Any,
    combine: Combine,
    job: Job,
    options: ReadOptions,
    groups: Any = None,
) -> View:
    """Return ``combine`` of the embeddings, as a view that computes the rows that are read."""
    views, present = open_samples(drivers, sources, job, options, confounds, groups)
    numbers = np.where(present, present.cumsum(axis=0) - 1, -1)
    readers = [d.mapped(view, job.is_remote) for d, view in zip(drivers, views, strict=True)]
    samples = _Samples(
        open_view(numbers, "the samples", job), readers, [v.ids for v in views], combine
    )
    width = samples.rows(0, 0).shape[1]
    ids = RowIds(samples.ids) if any(samples.all_ids) else None
    name = " and ".join(view.name for view in views)
    details = {"ids": ids, "dims": views[0].dims[:1], "allows_gaps": True}
    return View.of(name, (len(present), width), np.float32, samples.rows, **details)


@dataclass(frozen=True, eq=False)
class _Samples:
    """``numbers`` has each sample's row in each view, or -1. They ascend without a break."""

    numbers: View
    readers: Sequence[Callable[[int, int], np.ndarray]]
    all_ids: Sequence[RowIds | None]
    combine: Combine

    def rows(self, start: int, stop: int) -> np.ndarray:
        embeddings = []
        for read, own in zip(self.readers, self.numbers.read(start, stop).T, strict=True):
            values = read(*_span(own))
            embeddings.append(np.full((len(own), values.shape[1]), np.nan, np.float32))
            embeddings[-1][own >= 0] = values
        return self.combine(embeddings)

    def ids(self, start: int, stop: int) -> np.ndarray:
        names = np.full(stop - start, "", object)
        for ids, own in reversed(
            [*zip(self.all_ids, self.numbers.read(start, stop).T, strict=True)]
        ):
            if ids and (own >= 0).any():
                names[own >= 0] = ids.read(*_span(own))
        return names.astype(str)


def _span(numbers: np.ndarray) -> tuple[int, int]:
    present = numbers[numbers >= 0]
    return (int(present[0]), int(present[-1]) + 1) if len(present) else (0, 0)
