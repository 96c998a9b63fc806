"""Random rows of tall arrays. A row's number decides, so the blocks and the workers do not."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from ncca_scale.linalg.panel import Tall
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job


def row_hashes(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Return a number in [0, 1) for each, as if at random, but the same in every task."""
    key = np.random.default_rng([seed + 1, 7]).integers(2**63, dtype=np.uint64)
    mixed = (numbers.astype(np.uint64) + key) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(factor)
    return np.asarray((mixed >> np.uint64(11)) * 2.0**-53)


def sampled(blocks: Partition, index: int, share: float, seed: int) -> np.ndarray:
    """Return the positions, within a block, of its part of a sample of about ``share`` of all."""
    return np.flatnonzero(row_hashes(np.arange(*blocks.span(index)), seed) < share)


def sampled_blocks(
    talls: Sequence[Tall], blocks: Iterable[int], share: float, seed: int
) -> Iterator[list[np.ndarray]]:
    """Yield these blocks' part of a sample of arrays that stand side by side."""
    for index in blocks:
        chosen = sampled(talls[0].partition, index, share, seed)
        yield [tall.block(index)[chosen] for tall in talls]


def sample_of(job: Job, talls: Sequence[Tall], size: int, seed: int) -> list[np.ndarray]:
    """Return the same ``size`` rows of each array, or all if there are fewer, in random order."""
    blocks = talls[0].partition
    share = (size + 6 * size**0.5 + 20) / blocks.n_rows  # Too few, once in a billion.
    parts = job.map(partial(_hashed_sample, talls, share, seed), blocks.blocks)
    hashes, *arrays = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.argsort(hashes)[:size]
    return [each[order] for each in arrays]


def _hashed_sample(talls: Sequence[Tall], share: float, seed: int, index: int) -> list[np.ndarray]:
    numbers = talls[0].partition.bounds[index] + sampled(talls[0].partition, index, share, seed)
    return [row_hashes(numbers, seed), *next(sampled_blocks(talls, [index], share, seed))]
