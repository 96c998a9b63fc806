"""The report's pictures, each as the ``data:`` URL of an SVG."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ncca_scale.evaluation.report.colours import ACCENT, MUTED, SECOND

P = ParamSpec("P")

_INK, _RULE = "#4a5361", "#c9ced6"
_HALF, _WIDE = (5.0, 3.1), 10.4  # Inches, which the page shows at about 100 pixels each.
_STYLE = {
    "font.sans-serif": ["Inter", "Segoe UI", "Helvetica Neue", "Arial", "DejaVu Sans"],
    "font.size": 9.5,
    "text.color": _INK,
    "text.parse_math": False,
    "axes.labelcolor": _INK,
    "axes.edgecolor": _RULE,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#eceef2",
    "xtick.color": _RULE,
    "ytick.color": _RULE,
    "xtick.labelcolor": _INK,
    "ytick.labelcolor": _INK,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "ncca-scale",
}


def _picture(draw: Callable[P, Figure]) -> Callable[P, str]:
    @wraps(draw)
    def encoded(*arguments: P.args, **keywords: P.kwargs) -> str:
        svg = io.BytesIO()
        with matplotlib.style.context(["default", _STYLE]):  # Whatever the user's own settings.
            draw(*arguments, **keywords).savefig(
                svg, format="svg", dpi=170, metadata={"Date": None}
            )
        return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"

    return encoded


@_picture
def spectrum(values: np.ndarray, floor: float | None) -> Figure:
    figure, axes = _by_component(len(values), "singular value")
    components = np.arange(1, len(values) + 1)
    real = values > (floor or 0)
    axes.bar(components, values, _bar_width(values), color=np.where(real, ACCENT, MUTED))
    if floor is not None:
        axes.axhline(floor, color=SECOND, lw=1.8, label="noise floor")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), borderaxespad=0, borderpad=0)
    axes.set_ylim(0, 1.03 * max(1, values.max()))
    return figure


@_picture
def correlations(values: np.ndarray) -> Figure:
    figure, axes = _by_component(len(values), "correlation of f and g")
    axes.bar(np.arange(1, len(values) + 1), values, _bar_width(values), color=ACCENT)
    axes.set_ylim(min(0, 1.1 * values.min()), 1.03)
    return figure


@_picture
def f_against_g(f: np.ndarray, g: np.ndarray, rho: np.ndarray, colours: np.ndarray) -> Figure:
    count = min(8, f.shape[1])
    across = count if count <= 4 else -(-count // 2)
    down = -(-count // across)
    figure = Figure(figsize=(_WIDE, 2.6 * down if across == 4 else 3.2 * down))
    for index in range(count):
        axes = figure.add_subplot(down, across, index + 1, box_aspect=1 if count < 3 else None)
        _scatter(axes, f[:, index], g[:, index], colours, 0.6)
        title = f"Component {index + 1},  r = {rho[index]:.3f}"
        axes.set(title=title, xlabel="f(x)", ylabel="g(y)" if index % across == 0 else None)
    return figure


@_picture
def embedding(rows: np.ndarray, colours: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.0, 4.4))
    axes = figure.add_subplot(xlabel="component 1")
    if rows.shape[1] == 1:
        _scatter(axes, rows[:, 0], np.random.default_rng(0).random(len(rows)), colours)
        axes.set(yticks=[], ylabel="random spread")
    else:
        _scatter(axes, rows[:, 0], rows[:, 1], colours)
        axes.set_ylabel("component 2")
    return figure


@_picture
def tsne(points: np.ndarray, colours: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.0, 4.4))
    axes = figure.add_subplot()
    _scatter(axes, points[:, 0], points[:, 1], colours)
    axes.set_axis_off()
    return figure


@_picture
def convergence(residuals: Sequence[float]) -> Figure:
    figure = Figure(figsize=(5.0, 2.6))
    axes = figure.add_subplot(xlabel="step", ylabel="residual")
    # Exponents on a linear axis: a log axis would need mathtext for its ticks.
    exponents = np.log10(np.maximum(residuals, 1e-16))
    axes.plot(np.arange(1, len(residuals) + 1), exponents, "o-", color=ACCENT, ms=4)
    axes.set_ylim(np.floor(exponents.min() - 0.1), np.ceil(exponents.max() + 0.1))
    axes.set_xlim(0.5, len(residuals) + 0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(lambda exponent, _: f"1e{exponent:.0f}" if exponent else "1")
    axes.grid(axis="y")
    return figure


def _bar_width(values: np.ndarray) -> float:
    return min(0.72, 0.15 * len(values))


def _by_component(count: int, label: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=_HALF)
    axes = figure.add_subplot(xlabel="component", ylabel=label, xlim=(0.4, count + 0.6))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.grid(axis="y")
    return figure, axes


def _scatter(axes: Any, x: np.ndarray, y: np.ndarray, colours: np.ndarray, size: float = 1) -> None:
    area = size * float(np.clip(20_000 / len(x), 6, 24))
    axes.scatter(x, y, area, colours, alpha=0.7, linewidths=0, rasterized=True)
    axes.locator_params(nbins=5)
