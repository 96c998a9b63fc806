"""Measures of an embedding's quality, and the HTML report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ncca_scale.evaluation.metrics import (
        clustering_accuracy,
        retrieval,
        svm_error,
        total_correlation,
    )
    from ncca_scale.evaluation.report import write_report

__all__ = ["clustering_accuracy", "retrieval", "svm_error", "total_correlation", "write_report"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "report" if name == "write_report" else "metrics"
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
