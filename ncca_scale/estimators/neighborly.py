"""The settings of estimators that smooth over nearest neighbours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ncca_scale.estimators import settings
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.methods.affinity import Kernel
from ncca_scale.methods.base import LETTERS
from ncca_scale.methods.extension import LOCAL_LINEAR_NEIGHBORS, stored_smoother
from ncca_scale.model import Model

_UNLIMITED = 2**31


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
    extension: str
    extension_neighbors: Any
    extension_bandwidth: Any
    extension_ridge: float

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.one_of("search", self.search, ("auto", "exact", "scan", "nndescent"))
        settings.number("recall", self.recall, highest=1)
        self._for_new_rows(self._kernels()[0], 0)

    def _kernels(self, n_rows: int = _UNLIMITED) -> tuple[Kernel, ...]:
        counts = settings.pair("n_neighbors", self.n_neighbors, settings.neighbors)
        widths = settings.pair("bandwidth", self.bandwidth, settings.bandwidth)
        return tuple(Kernel(min(k, n_rows), h) for k, h in zip(counts, widths, strict=True))

    def _extension(self, model: Model, letter: str) -> Callable[[np.ndarray], np.ndarray]:
        trained = Kernel(**model.info["kernels"][letter])
        return stored_smoother(model, letter, *self._for_new_rows(trained, LETTERS.index(letter)))

    def _for_new_rows(self, kernel: Kernel, side: int) -> tuple[Kernel, float | None]:
        """Return the kernel for new rows, and the ridge if their weights are local-linear."""
        extension = settings.one_of(
            "extension", self.extension, ("nadaraya-watson", "local-linear")
        )
        ridge = settings.number("extension_ridge", self.extension_ridge)
        if self.extension_neighbors is not None:
            counts = settings.pair(
                "extension_neighbors", self.extension_neighbors, settings.neighbors
            )
            kernel = replace(kernel, n_neighbors=counts[side])
        elif extension == "local-linear":
            kernel = replace(kernel, n_neighbors=max(kernel.n_neighbors, LOCAL_LINEAR_NEIGHBORS))
        if self.extension_bandwidth is not None:
            widths = settings.pair(
                "extension_bandwidth", self.extension_bandwidth, settings.bandwidth
            )
            kernel = replace(kernel, bandwidth=widths[side])
        return kernel, ridge if extension == "local-linear" else None
