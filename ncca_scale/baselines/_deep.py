"""The deep CCA estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ncca_scale.baselines._feature_cca import feature_cca
from ncca_scale.baselines._network import TORCH_BYTES, Training, load_torch, train, training_bytes
from ncca_scale.baselines._pairs import bucket_bytes, deal
from ncca_scale.estimators import settings
from ncca_scale.estimators.base import TwoViewEstimator
from ncca_scale.fitting.checks import check_dimensions
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.methods.kernel_cca import task_bytes
from ncca_scale.runtime.plan import Problem
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions


class DCCA(TwoViewEstimator):
    """Deep CCA: a ReLU network for each view, trained on minibatches, then a linear CCA.

    Fitting needs the ``torch`` extra, and trains on one worker at a time. A fitted model is plain
    arrays, and needs no torch.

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
    ) -> None:
        self.n_components = n_components
        self.hidden_layers = hidden_layers
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.ridge = ridge
        self.pca = pca
        self.standardize = standardize
        self.metric = metric
        self.read_options = read_options
        self.work_dir = work_dir
        self.verbose = verbose
        self.random_state = random_state

    def _method(self) -> "_DeepMethod":
        layers = self.hidden_layers
        nested = _is_sequence(layers) and any(map(_is_sequence, layers))
        hidden = settings.pair("hidden_layers", layers if nested else [layers], _layer_widths)
        training = Training(
            [(*widths, int(self.n_components)) for widths in hidden],
            settings.pair("ridge", self.ridge, settings.number),
            settings.whole("epochs", self.epochs),
            # In a smaller minibatch any outputs correlate perfectly, and nothing is learned.
            settings.whole("batch_size", self.batch_size, lowest=2 * self.n_components + 1),
            settings.number("learning_rate", self.learning_rate),
            settings.number("weight_decay", self.weight_decay, zero=True),
            seed=0,
        )
        load_torch()
        return _DeepMethod(training)


@dataclass(frozen=True)
class _DeepMethod:
    """The sizes in ``training`` lack the inputs' until the views are reduced."""

    training: Training

    def _given(self, dims: Sequence[int], **changes: Any) -> Training:
        sizes = [(count, *rest) for count, rest in zip(dims, self.training.sizes, strict=True)]
        return replace(self.training, sizes=sizes, **changes)

    def needs(self, problem: Problem) -> Problem:
        dims = [view.dims for view in problem.views]
        training = self._given(dims, batch_size=min(self.training.batch_size, problem.n_rows))
        held = TORCH_BYTES + bucket_bytes(dims, 2 * training.batch_size)
        tasks = {"train": training_bytes(training), "features": task_bytes(training.sizes)}
        return replace(problem, extra=tuple((name, held + size) for name, size in tasks.items()))

    def learn(self, fit: Fit) -> Learned:
        training = self._given([view.dims for view in fit.views.values()], seed=fit.seed)
        for view, sizes in zip(fit.views, training.sizes, strict=True):
            if len(sizes) == 2:
                check_dimensions(fit.n_components, sizes[0], view)
        pairs = deal(fit, 2 * training.batch_size)
        with fit.job.stage("train"):
            networks, history = train(fit.job, pairs, training)
        learned = feature_cca(fit, pairs, networks, training.ridges)
        if stuck := int(np.sum(learned.values < training.batch_size**-0.5)):
            fit.job.warn(
                f"{stuck} of the {len(learned.values)} components correlate less than chance does "
                "in a minibatch, so training cannot have shaped them. If the views share that "
                "many, raise batch_size or epochs, or train more components and keep the first."
            )
        return replace(learned, info={"training_correlations": history})


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or np.ndim(value) > 0


def _layer_widths(name: str, widths: Any) -> list[int]:
    widths = widths if _is_sequence(widths) else [widths]
    return [settings.whole(f"A width in {name}", width) for width in widths]
