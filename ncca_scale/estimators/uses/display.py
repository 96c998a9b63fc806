"""A fitted estimator in a notebook."""

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from sklearn.utils import estimator_html_repr

from ncca_scale import storage
from ncca_scale.estimators.uses.holder import ModelHolder

_ROW = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'


class Display(ModelHolder):
    def _html_repr(self) -> str:
        """scikit-learn calls this for its diagram, which gets a summary of the fit below it."""
        rows = "".join(
            _ROW.format(name, escape(storage.redact(text)))
            for name, text in (_summary(self.info_) if hasattr(self, "info_") else ())
        )
        return f"{estimator_html_repr(self)}<table>{rows}</table>"


def _summary(info: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    def listed(values: list[float]) -> str:
        return " ".join(f"{value:.2f}" for value in values[:12]) + " …" * (len(values) > 12)

    if held := info.get("held_out"):
        yield "Held-out correlation", f"{held['total']:.2f} in all: {listed(held['correlations'])}"
        yield "Of linear CCA", f"{held['linear_total']:.2f} in all: {listed(held['linear'])}"
    if summary := info.get("summary"):
        real = f"{info['n_significant']} of {info['n_components']}; see summary()"
        yield ("No verdict", summary["unsupported"]) if summary["unsupported"] else ("Real", real)
    if tuning := info.get("tuning"):
        yield "Chosen", tuning["winner"]
    yield "Singular values", listed(info["singular_values"])
    views = (f"{name} has {view['n_columns']:,} columns" for name, view in info["views"].items())
    yield "Fitted on", f"{info['n_rows']:,} samples; {', '.join(views)}"
    yield from (("Warning", warning) for warning in info["warnings"])
