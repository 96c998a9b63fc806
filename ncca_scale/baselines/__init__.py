"""The methods that the paper compares NCCA with, on the same estimator surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ncca_scale.baselines._ace import ACE
    from ncca_scale.baselines._deep import DCCA
    from ncca_scale.baselines._kernel import FKCCA, NKCCA

# Imported on first use, so that a worker that runs their tasks does not load scikit-learn.
_HOMES = {"ACE": "_ace", "DCCA": "_deep", "FKCCA": "_kernel", "NKCCA": "_kernel"}

__all__ = ["ACE", "DCCA", "FKCCA", "NKCCA"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
