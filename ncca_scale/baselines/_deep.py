"""The deep CCA estimator."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ncca_scale import settings
from ncca_scale.baselines._network import DeepMethod
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions


class DCCA(TwoViewEstimator):
    """Deep CCA: a ReLU network for each view, trained on minibatches, then a linear CCA.

    It trains on one worker at a time.

    Parameters
    ----------
    hidden_layers : sequence of int, or a pair of them
        The layers' widths. An empty sequence makes a view's map linear.
    epochs : int
    batch_size : int
        Pairs in a minibatch, at least. It should be several times ``n_components``.
    learning_rate : float
        Of AdamW in the first epoch; it falls to zero along half a cosine.
    weight_decay : float
    ridge : float or pair
        Added to the covariance of a network's outputs.

    Notes
    -----
    The other settings, the attributes and the methods are those of `NCCA`.
    ``info_["training_correlations"]`` has each epoch's mean total correlation on minibatches.

    Examples
    --------
    >>> from ncca_scale.baselines import DCCA
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> DCCA(1, hidden_layers=(32, 32), epochs=3).fit(X, Y).transform(X).shape
    (1000, 1)
    """

    _name = "dcca"

    def __init__(
        self,
        n_components: int = 2,
        *,
        hidden_layers: Sequence[Any] = (256, 256),
        epochs: int = 20,
        batch_size: int = 256,
        learning_rate: float = 1e-3,
        weight_decay: float = 1e-2,
        ridge: float | tuple[float, float] = 1e-4,
        pca: Any = "auto",
        standardize: bool | tuple[bool, bool] = False,
        metric: str | tuple[str, str] = "euclidean",
        read_options: ReadOptions | None = None,
        work_dir: PathLike | None = None,
        verbose: bool = False,
        random_state: Any = 0,
        normalize: Any = None,
        check: bool = True,
        missing: str | None = None,
        significance: bool = False,
        lags: Any = None,
        column_weights: Any = None,
    ) -> None:
        self._store(locals())

    def _method(self, own: SimpleNamespace) -> DeepMethod:
        layers = own.hidden_layers
        nested = _is_sequence(layers) and any(map(_is_sequence, layers))
        hidden = settings.each("hidden_layers", layers if nested else [layers], _layer_widths, 2)
        return DeepMethod(
            [(*widths, own.n_components) for widths in hidden],
            settings.each("ridge", own.ridge, settings.number, 2),
            settings.whole("epochs", own.epochs),
            # In a smaller minibatch any outputs correlate perfectly, and nothing is learned.
            settings.whole("batch_size", own.batch_size, lowest=2 * own.n_components + 1),
            settings.number("learning_rate", own.learning_rate),
            settings.number("weight_decay", own.weight_decay, zero=True),
        )


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or np.ndim(value) > 0


def _layer_widths(name: str, widths: Any) -> list[int]:
    widths = widths if _is_sequence(widths) else [widths]
    return [settings.whole(f"A width in {name}", width) for width in widths]
