"""What is held out together, and shuffled together."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ncca_scale.folds import dependence
from ncca_scale.folds.shuffles import shuffling
from ncca_scale.views import open_view

RNG = np.random.default_rng


def split_of(job, views, groups=None):
    return dependence.make_split(job, [open_view(v, "view", job) for v in views], groups, 0)


def sides(split):
    rows = np.arange(split.n_rows)
    folds = [fold for repeat in (0, 1) for fold in split.partition(split.n_rows, repeat)]
    assert (sum(fold.scored(rows) for fold in folds) == 2).all()
    return [(rows[fold.kept(rows)], rows[fold.scored(rows)]) for fold in folds]


@pytest.mark.parametrize(("noise", "whole_rows"), [(0, 1000), (0.05, 1000), (0, 100)])
def test_copies_stay_on_one_side(job, monkeypatch, noise, whole_rows):
    monkeypatch.setattr(dependence, "_WHOLE_ROWS", whole_rows)
    sources = RNG(0).permutation(300) % 100
    views = RNG(1).normal(size=(2, 100, 8))[:, sources] + noise * RNG(2).normal(size=(2, 300, 8))
    split = split_of(job, views)
    assert (split.kind, split.n_units) == ("copies", 100)
    assert not any({*sources[a]} & {*sources[b]} for a, b in sides(split))


@pytest.mark.parametrize("weights", [[0.9], [0, -0.85], [1.56, -0.81]])
def test_a_series_is_trained_on_only_where_it_has_forgotten(job, weights):
    feedback = [1, *np.negative(weights)]
    split = split_of(job, lfilter([1], feedback, RNG(0).normal(size=(2, 1000, 4)), axis=1))
    assert split.kind == "runs"
    assert all(np.abs(a[:, None] - b).min() == split.gap + 1 for a, b in sides(split))
    assert np.abs(np.roots(feedback)).max() ** (2 * split.gap) < 0.2
    assert split.gap < 40


@pytest.mark.parametrize("kind", ["plain", "sorted", "ratings", "one series", "a thin curve"])
def test_other_rows_are_independent(job, kind):
    x, y = RNG(0).normal(size=(2, 200, 3))
    views = {
        "plain": (x, y),
        "sorted": [
            v + 3 * RNG(at).normal(size=(4, 3))[np.arange(200) // 50] for at, v in enumerate((x, y))
        ],
        "ratings": (x.round().clip(-1, 1), y[:, :1] > 0),
        "one series": (x.cumsum(axis=0), y),
        "a thin curve": (x[:, :1], np.sin(x[:, :1]) + 0.01 * y),
    }
    assert split_of(job, views[kind]).kind == "rows"


def test_groups_are_held_out_and_shuffled_whole(job):
    groups = RNG(0).permutation(200) % 40
    split = split_of(job, RNG(1).normal(size=(2, 200, 3)), groups)
    assert not any({*groups[a]} & {*groups[b]} for a, b in sides(split))
    order = shuffling(split, 200, 0, job.workspace)(np.arange(200))
    assert sorted(order) == [*range(200)]
    assert len({*zip(groups, groups[order], strict=True)}) == 40
    assert np.mean(groups == groups[order]) < 0.2


def drifting(seed):
    slow, noise = RNG(seed).normal(size=(2, 2, 400, 5))
    return noise + 0.2 * lfilter([1], [1, -0.98], slow, axis=1)


def test_a_drift_under_noise_is_a_series_and_no_classes(job):
    splits = [split_of(job.at(job.folder(f"{seed}")), drifting(seed)) for seed in range(12)]
    assert min(split.gap for split in splits) >= 15  # There its autocorrelation is still 0.74.


@pytest.mark.parametrize("n_sources", [2, 3])
def test_interleaved_sources_are_no_slow_drift(job, n_sources):
    """MNIST's rows alternate between two collections, in long runs of one writer."""
    n_rows = 30_000
    writers = RNG(0).normal(size=(2, n_sources, n_rows // 300, 40))
    rows = np.arange(n_rows)
    views = RNG(1).normal(size=(2, n_rows, 40)) + 0.2 * writers[:, rows % n_sources, rows // 300]
    assert split_of(job, views).gap <= 300


def test_a_drift_links_small_groups(job):
    groups = np.arange(400) // 4
    split = split_of(job, drifting(0), groups)
    assert split.kind == "runs"
    assert not any({*groups[a]} & {*groups[b]} for a, b in sides(split))
    assert split_of(job.at(job.folder("rows")), drifting(0), np.arange(400)).kind == "groups"


def test_skewed_copies_are_found(job):
    sources = RNG(0).permutation(120) % 40
    views = RNG(1).normal(size=(2, 40, 10))[:, sources] + 0.2 * RNG(2).normal(size=(2, 120, 10))
    assert split_of(job, np.exp(views)).n_units == 40
