"""Figures of plain arrays, in one style."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, ParamSpec

import matplotlib.figure
import matplotlib.style
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ncca_scale.evaluation.pictures.colours import ACCENT, MUTED, RAMP, SECOND, Colouring
from ncca_scale.methods.inference import LEVEL

P = ParamSpec("P")

_INK, _RULE = "#4a5361", "#c9ced6"
_HALF = 5.0, 3.1  # Inches, which the page shows at about 100 pixels each.
_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 0.98),
    "borderaxespad": 0,
    "borderpad": 0,
}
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


class Figure(matplotlib.figure.Figure):
    """It shows in a notebook, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return _saved(self, format="png", dpi=110)


def as_url(figure: Figure) -> str:
    """Return the ``data:`` URL of an SVG."""
    svg = _saved(figure, format="svg", dpi=170, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def _saved(figure: Figure, **options: Any) -> bytes:
    with _styled():
        figure.savefig(file := io.BytesIO(), **options)
    return file.getvalue()


def _styled() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])  # Whatever the user's own settings.


def picture(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @wraps(draw)
    def styled(*arguments: P.args, **keywords: P.kwargs) -> Figure:
        with _styled():
            return draw(*arguments, **keywords)

    return styled


@picture
def held_out(held: Mapping[str, Any], summary: Mapping[str, Any] | None) -> Figure:
    """A model of an older format has no ``summary``, and so no limits."""
    ours, linear = np.array(held["correlations"]), held["linear"]
    figure, axes = _by_component(len(ours), "correlation on new pairs")
    places, lowest = np.arange(1, len(ours) + 1), min(*ours, *linear)
    axes.plot(places[: len(linear)] + 0.15, linear, "s", color=MUTED, ms=4, label="linear CCA")
    if summary and not summary["unsupported"]:
        is_real, lowest = np.array(summary["p_value"]) < LEVEL, min(lowest, *summary["low"])
        axes.vlines(places, summary["low"], summary["high"], ACCENT, lw=1.5)
        for own, face, name in ((is_real, ACCENT, "p < 0.05"), (~is_real, "white", "at chance")):
            if own.any():
                axes.plot(places[own], ours[own], "o", color=ACCENT, mfc=face, label=name)
    else:
        axes.plot(places, ours, "o", color=ACCENT, label="model")
    axes.axhline(0, color=_RULE, lw=1)
    axes.legend(ncols=3, **_ABOVE)
    axes.set_ylim(min(0, lowest) - 0.05, 1.05)
    return figure


@picture
def loadings(
    values: np.ndarray, names: Sequence[str], top: int, limits: np.ndarray | None = None
) -> Figure:
    """A panel for each column of ``values``, with its largest entries.

    Those whose ``limits`` leave out 0 are starred, and the others are pale. NaN limits do not.
    """
    count, top = values.shape[1], min(top, len(values))
    across = min(2, count)
    down = -(-count // across)
    figure = Figure(figsize=(max(5.0, 2.5 * across), down * (0.75 + 0.2 * top)))
    for index, own in enumerate(np.nan_to_num(values).T):
        largest = np.argsort(-np.abs(own), kind="stable")[:top][::-1]
        axes = figure.add_subplot(down, across, index + 1, title=f"Component {index + 1}")
        colours, marks = np.where(own[largest] < 0, SECOND, ACCENT), [""] * top
        if limits is not None:
            low, high = limits[:, largest, index]
            is_stable = low * high > 0
            colours, marks = (
                np.where(is_stable, colours, _RULE),
                np.where(is_stable, " *", "").tolist(),
            )
            axes.hlines(range(top), low, high, _INK, lw=1, zorder=3)
        axes.barh(range(top), own[largest], 0.7, color=colours)
        axes.set_yticks(
            range(top), [_short(names[at]) + m for at, m in zip(largest, marks, strict=True)]
        )
        axes.set(xlim=(-1, 1), xticks=(-1, 0, 1), ylim=(-0.6, top - 0.4))
        axes.axvline(0, color=_RULE, lw=1)
    return figure


@picture
def predictions(
    true: np.ndarray, predicted: np.ndarray, names: Sequence[str], fits: np.ndarray
) -> Figure:
    """A panel for each column. ``fits`` are their R²."""
    across = min(2, len(names))
    down = -(-len(names) // across)
    figure = Figure(figsize=(5.0, 2.5 * down if across > 1 else 4.0))
    for index, name in enumerate(names):
        title = f"{_short(name)},  R² = {fits[index]:.2f}"
        axes = figure.add_subplot(down, across, index + 1, title=title, xlabel="true")
        _scatter(axes, true[:, index], predicted[:, index], np.full(len(true), ACCENT), 0.5)
        ends = true[:, index].min(), true[:, index].max()
        axes.plot(ends, ends, color=SECOND, lw=1)
        axes.set_ylabel("" if index % across else "predicted")
    return figure


@picture
def spectrum(values: np.ndarray, floor: float | None) -> Figure:
    figure, axes = _by_component(len(values), "singular value")
    components = np.arange(1, len(values) + 1)
    real = values > (floor or 0)
    axes.bar(components, values, _bar_width(values), color=np.where(real, ACCENT, MUTED))
    if floor is not None:
        axes.axhline(floor, color=SECOND, lw=1.8, label="noise floor")
        axes.legend(**_ABOVE)
    axes.set_ylim(0, 1.03 * max(1, values.max()))
    return figure


@picture
def correlations(values: np.ndarray) -> Figure:
    figure, axes = _by_component(len(values), "correlation of f and g")
    axes.bar(np.arange(1, len(values) + 1), values, _bar_width(values), color=ACCENT)
    axes.set_ylim(min(0, 1.1 * values.min()), 1.03)
    return figure


@picture
def f_against_g(f: np.ndarray, g: np.ndarray, rho: np.ndarray, colours: np.ndarray) -> Figure:
    count = min(4, f.shape[1])
    across = min(2, count)
    down = -(-count // across)
    figure = Figure(figsize=(5.0, 2.4 * down if across > 1 else 4.0))
    for index in range(count):
        axes = figure.add_subplot(down, across, index + 1)
        _scatter(axes, f[:, index], g[:, index], colours, 0.6)
        title = f"Component {index + 1},  r = {rho[index]:.3f}"
        axes.set(title=title, xlabel="f(x)", ylabel="g(y)" if index % across == 0 else None)
    return figure


@picture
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


@picture
def tsne(points: np.ndarray, colours: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.0, 4.4))
    axes = figure.add_subplot()
    _scatter(axes, points[:, 0], points[:, 1], colours)
    axes.set_axis_off()
    return figure


@picture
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


@picture
def with_key(figure: Figure, colouring: Colouring) -> Figure:
    """Add the key that the report has as HTML."""
    if colouring.classes:
        marks = [
            Line2D([], [], marker="o", ls="", color=c, label=_short(text))
            for text, c in colouring.classes
        ]
        figure.legend(handles=marks, loc="outside right center")
        figure.set_figwidth(figure.get_figwidth() + 1.2)
    elif colouring.ramp:
        figure.colorbar(
            ScalarMappable(Normalize(float(colouring.ramp[0]), float(colouring.ramp[1])), RAMP),
            ax=figure.axes,
        )
    return figure


def _short(name: str) -> str:
    return name if len(name) <= 18 else f"{name[:17]}…"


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
