"""Nonparametric canonical correlation analysis for data that does not fit in memory.

The public surface is this module, `baselines`, `datasets`, `errors` and `evaluation`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ncca_scale._version import __version__
from ncca_scale.errors import NCCAError, NCCAWarning

if TYPE_CHECKING:
    from ncca_scale.estimators.linear import CCA, PLCCA
    from ncca_scale.estimators.ncca import NCCA
    from ncca_scale.estimators.registry import load
    from ncca_scale.estimators.tuned import NCCACV
    from ncca_scale.jobs.submit import submit
    from ncca_scale.outputs import write_obsm
    from ncca_scale.views import ReadOptions

# Imported on first use, so that the command line and the workers start quickly.
_HOMES = {
    "CCA": "estimators.linear",
    "NCCA": "estimators.ncca",
    "NCCACV": "estimators.tuned",
    "PLCCA": "estimators.linear",
    "ReadOptions": "views",
    "load": "estimators.registry",
    "submit": "jobs.submit",
    "write_obsm": "outputs",
}

__all__ = [
    "CCA",
    "NCCA",
    "NCCACV",
    "PLCCA",
    "NCCAError",
    "NCCAWarning",
    "ReadOptions",
    "__version__",
    "load",
    "submit",
    "write_obsm",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
