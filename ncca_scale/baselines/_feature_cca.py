"""Ridge CCA between two feature maps. Matrices travel as files, and never reach the driver."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ncca_scale import storage
from ncca_scale.baselines._pairs import Pairs
from ncca_scale.fitting.checks import check_rank
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.methods.features import Features
from ncca_scale.methods.kernel_cca import feature_sums, variates
from ncca_scale.storage.blocks import Block, write_block

FeatureSource = Callable[[], Features]
"""Makes or reads a view's feature map, inside a task."""


def feature_cca(
    fit: Fit, pairs: Pairs, sources: Sequence[FeatureSource], ridges: Sequence[float]
) -> Learned:
    """Return the leading singular values, and each view's `Projection` arrays."""
    job, n_components = fit.job, fit.n_components
    folder = job.folder("features")
    urls = [f"{folder}/projection-{letter}" for letter in "xy"]

    def solve() -> np.ndarray:
        n_shares = min(pairs.n_buckets, 2 * job.runner.resources.slots)
        name = f"features/{n_shares}"  # A job may resume on a cluster of another size.
        files = [f"{job.folder(name)}/{share}" for share in range(n_shares)]
        shares = [(url, range(i, pairs.n_buckets, n_shares)) for i, url in enumerate(files)]
        with job.stage("features"):
            job.map_once(f"{name}/done", partial(_accumulate, pairs, sources), shares)
        with job.stage("solve"):
            return job.map(partial(_solve, sources, ridges, n_components, urls), [files])[0]

    values = np.array(job.once("features/values", solve))
    for name in filter(str.isdigit, storage.children(folder)):
        storage.remove(f"{folder}/{name}")
    check_rank(values > 0)
    views = {view: Block(url).read_all() for view, url in zip(fit.views, urls, strict=True)}
    return Learned(values, {f"{v}/features/{k}": a for v in views for k, a in views[v].items()})


def _accumulate(pairs: Pairs, sources: Sequence[FeatureSource], share: tuple[str, range]) -> None:
    url, buckets = share
    write_block(url, feature_sums([source() for source in sources], map(pairs.bucket, buckets)))


def _solve(
    sources: Sequence[FeatureSource],
    ridges: Sequence[float],
    count: int,
    urls: Sequence[str],
    files: Sequence[str],
) -> np.ndarray:
    maps = [source() for source in sources]
    values, projections = variates([Block(url) for url in files], maps, ridges, count)
    for url, projection in zip(urls, projections, strict=True):
        write_block(url, projection.arrays)
    return values
