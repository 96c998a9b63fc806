"""Estimators from the words of a command line or a job file."""

from collections.abc import Mapping
from typing import Any

from ncca_scale.errors import InputError
from ncca_scale.jobs.checks import suggestion
from ncca_scale.registry import METHODS, estimator_class

# These have flags and keys of their own.
_NOT_SETTINGS = {"work_dir", "read_options", "verbose"}


def method_class(method: str) -> Any:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    return estimator_class(method)


def configured(kind: Any, settings: Mapping[str, Any]) -> Any:
    """Return an estimator of class ``kind``, refusing a setting that it lacks or cannot use."""
    estimator = kind()
    known = estimator.get_params(deep=False).keys() - _NOT_SETTINGS
    for name in settings:
        if name not in known:
            raise InputError(f"{kind.__name__} has no setting {name}. {suggestion(name, known)}")
    estimator.set_params(**settings)
    estimator._check_settings()
    return estimator
