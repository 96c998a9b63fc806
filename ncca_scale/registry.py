"""Methods by name, and loading a stored model into its estimator."""

from os import PathLike
from typing import Any

from ncca_scale import baselines, estimators
from ncca_scale.errors import InputError, ModelError

# Both packages import a class, and so scikit-learn, only when it is asked for.
METHODS = {
    "ncca": lambda: estimators.NCCA,
    "multincca": lambda: estimators.MultiNCCA,
    "plcca": lambda: estimators.PLCCA,
    "cca": lambda: estimators.CCA,
    "fkcca": lambda: baselines.FKCCA,
    "nkcca": lambda: baselines.NKCCA,
    "dcca": lambda: baselines.DCCA,
    "ace": lambda: baselines.ACE,
}


def estimator_class(method: str) -> Any:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    return METHODS[method]()


def load(path: str | PathLike[str]) -> Any:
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
