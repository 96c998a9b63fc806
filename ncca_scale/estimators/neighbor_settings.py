"""The settings of estimators that smooth over nearest neighbours."""

from functools import partial
from typing import Any, ClassVar

from ncca_scale.estimators import settings
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.fitting.graphs import Neighborhoods
from ncca_scale.methods.affinity import Kernel


class NeighborEstimator(TwoViewEstimator):
    _live_settings: ClassVar[tuple[str, ...]] = (
        "extension",
        "extension_neighbors",
        "extension_bandwidth",
        "extension_ridge",
    )

    n_neighbors: Any
    bandwidth: Any
    search: str
    recall: float
    extension: Any
    extension_neighbors: Any
    extension_bandwidth: Any
    extension_ridge: Any

    def _neighborhoods(self) -> Neighborhoods:
        """Check these settings. Those for new rows are read from the model, by `Smoothing`."""
        kind = partial(settings.one_of, choices=("nadaraya-watson", "local-linear"))
        self._each("extension", self.extension, kind)
        self._each("extension_ridge", self.extension_ridge, settings.number)
        if self.extension_neighbors is not None:
            self._each("extension_neighbors", self.extension_neighbors, settings.neighbors)
        if self.extension_bandwidth is not None:
            self._each("extension_bandwidth", self.extension_bandwidth, settings.bandwidth)
        counts = self._each("n_neighbors", self.n_neighbors, settings.neighbors)
        widths = self._each("bandwidth", self.bandwidth, settings.bandwidth)
        return Neighborhoods(
            list(map(Kernel, counts, widths)),
            settings.one_of("search", self.search, ("auto", "exact", "scan", "nndescent")),
            settings.number("recall", self.recall, highest=1),
        )
