"""Labels as colours."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

ACCENT, SECOND, MUTED = "#2563a8", "#d9662b", "#aab2bd"
_PALETTE = [to_hex(colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]
_OTHER = "#d5d9df"
RAMP = colormaps["viridis"]


@dataclass(frozen=True)
class Colouring:
    """A colour for each row, and a key: ``classes`` of (label, colour), or a ``ramp``'s ends."""

    rows: np.ndarray
    classes: list[tuple[str, str]] = field(default_factory=list)
    ramp: tuple[str, str] | None = None

    @property
    def ramp_stops(self) -> str:
        return ", ".join(to_hex(RAMP(share)) for share in np.linspace(0, 1, 7))


def colour_by(labels: np.ndarray | None, n_rows: int) -> Colouring:
    """Many distinct numbers get a ramp; otherwise the commonest labels get a colour each."""
    if labels is None:
        return Colouring(np.full(n_rows, ACCENT))
    values, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    if labels.dtype.kind in "iuf" and len(values) > len(_PALETTE):
        low, high = float(values[0]), float(values[-1])
        shades = [to_hex(colour) for colour in RAMP((labels - low) / (high - low))]
        return Colouring(np.array(shades), ramp=(f"{low:.4g}", f"{high:.4g}"))
    named = np.sort(np.argsort(-counts, kind="stable")[: len(_PALETTE)])
    colours = np.full(len(values), _OTHER)
    colours[named] = _PALETTE[: len(named)]
    classes = [(_text(values[code]), str(colours[code])) for code in named]
    if len(values) > len(named):
        classes.append((f"{len(values) - len(named):,} rarer labels", _OTHER))
    return Colouring(colours[codes], classes)


def _text(label: object) -> str:
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)  # type: ignore[call-overload]
