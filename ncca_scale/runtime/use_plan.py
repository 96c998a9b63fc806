"""The memory plan for using a model: the size of a block of new rows, and whether tasks fit."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ncca_scale.runtime.plan import IDLE_BYTES, MIB, USABLE_SHARE, refusal
from ncca_scale.runtime.resources import Resources

PAGE_CACHE_SHARE = 0.3
"""Of a process's limit, what may hold pages of stored models."""
_KILLED_SHARE = 0.95


@dataclass(frozen=True)
class UseNeeds:
    """A task holds ``mapping`` bytes, and a block of rows or ``other`` bytes, if those are more.

    Its process caches as many of the model's ``pages`` bytes as its limit allows.
    """

    mapping: int
    other: int
    pages: int
    compiled: bool


def embedding_block_bytes(resources: Resources) -> int:
    """Return the size of the raw rows that one task embeds, and of its results."""
    spare = USABLE_SHARE * resources.memory - IDLE_BYTES["compiled"] - resources.reserved
    return int(np.clip(spare / resources.threads / 7, 2 * MIB, 64 * MIB))


def check_use(stage: str, resources: Resources, needs: UseNeeds) -> None:
    """Refuse a use of a model that could get a worker killed.

    Small inputs need much less than these bounds, so the limit that is named has more margin.
    """

    def fits(limit: int, share: float) -> bool:
        block = embedding_block_bytes(replace(resources, memory=limit))
        process = IDLE_BYTES["compiled" if needs.compiled else "small"] + resources.reserved
        process += min(needs.pages, int(PAGE_CACHE_SHARE * limit))
        task = needs.mapping + max(needs.other, 2 * block)
        return process + resources.threads * task <= share * limit

    if not fits(resources.memory, _KILLED_SHARE):
        needed = next(size for size in count(256, 64) if fits(size * MIB, USABLE_SHARE))
        raise refusal(stage, resources, needed, "threads")
