"""Methods by name, and loading a stored model into its estimator."""

from importlib import import_module
from typing import TYPE_CHECKING

from ncca_scale.errors import InputError, ModelError

if TYPE_CHECKING:
    from os import PathLike

    from ncca_scale.estimators.base import TwoViewEstimator

METHODS = {
    "ncca": "ncca_scale:NCCA",
    "plcca": "ncca_scale:PLCCA",
    "cca": "ncca_scale:CCA",
    "fkcca": "ncca_scale.baselines:FKCCA",
    "nkcca": "ncca_scale.baselines:NKCCA",
    "dcca": "ncca_scale.baselines:DCCA",
    "ace": "ncca_scale.baselines:ACE",
}


def estimator_class(method: str) -> type["TwoViewEstimator"]:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    module, name = METHODS[method].split(":")
    return getattr(import_module(module), name)  # type: ignore[no-any-return]


def load(path: "str | PathLike[str]") -> "TwoViewEstimator":
    """Open a stored model, of any method, as a fitted estimator.

    Parameters
    ----------
    path : path or fsspec URL
        The folder that ``save`` or ``ncca-scale fit`` wrote. A large model stays there, and is
        read piece by piece.
    """
    from ncca_scale.model import read_model

    model = read_model(path)
    if (method := model.info["method"]) not in METHODS:
        raise ModelError(
            f"The model's method, {method!r}, is newer than this ncca-scale. Upgrade it."
        )
    return estimator_class(method)._restored(model)
