"""Columns of categories. Until they are one-hot encoded, a cell holds a hash of its text.

So they are staged, reordered and joined as any number is, and no two readers have to agree on a
numbering of the levels.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xxhash

from ncca_scale.views.limits import MAX_LEVELS


def level_code(level: str) -> float:
    return float(xxhash.xxh3_64_intdigest(level.encode(errors="replace")) >> 11)  # 53 bits.


@dataclass
class Levels:
    """The levels that one column has shown, up to one more than ``most``."""

    declared: bool = False  # The input calls the column categorical.
    most: int = MAX_LEVELS
    names: set[str] = field(default_factory=set)

    def encode(self, texts: Sequence[str]) -> np.ndarray:
        """Note the levels among ``texts``, and return their codes; NaN for an empty one."""
        levels = {text: _level(text) for text in dict.fromkeys(texts)}
        self.note(filter(None, levels.values()))
        codes = {text: level_code(level) if level else np.nan for text, level in levels.items()}
        return np.array([codes[text] for text in texts], np.float64)

    def note(self, levels: Iterable[str]) -> None:
        for level in levels:
            if len(self.names) <= self.most:
                self.names.add(level)


def merged(parts: Iterable[Mapping[int, Levels]]) -> dict[int, Levels]:
    """Join what the parts of a table have shown, column by column."""
    whole: dict[int, Levels] = {}
    for part in parts:
        for column, levels in part.items():
            whole.setdefault(column, Levels(levels.declared, levels.most)).note(levels.names)
    return whole


def _level(text: str) -> str:
    text = text.strip()  # An integer may have passed through a float.
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text
