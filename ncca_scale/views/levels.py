"""Columns of categories. Until they are one-hot encoded, a cell holds a hash of its text.

So they are staged, reordered and joined as any number is, and no two readers have to agree on a
numbering of the levels.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xxhash

from ncca_scale.views.checks import Warn, listed
from ncca_scale.views.limits import MAX_LEVELS

_TYPOGRAPHY = str.maketrans("‘’“”‐–—−", "''\"\"----", "\u200b\u200e\u200f\u2060\ufeff\xad")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|&nbsp;")  # Terminal colours and HTML.
_EMPHASIS = re.compile(r"^([*_`]{1,3})(.*[^*_`])\1$")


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


def distinct_levels(found: Levels, where: str, warn: Warn) -> tuple[str, ...]:
    """Return one spelling of each level, and report those that differ visibly."""
    levels, joined, apart = list[str](), list[str](), list[str]()
    for group in _by_spelling(found.names).values():
        # Of the spellings that look the same, the plainest stands for all.
        looks = {_plain(text): text for text in sorted(group, key=lambda t: t == _plain(t))}
        cases = sorted(
            looks.values(), key=lambda text: (len(_plain(text)), not text.istitle(), text)
        )
        one = not found.declared and _differ_by_accident(cases)
        levels += cases[:1] if one else cases
        if len(cases) > 1:
            (joined if one else apart).extend(cases)
    for text in sorted(levels):  # A tab or a line break suggests that two cells ran together.
        if (first := re.split(r"[\t\r\n]", text)[0]) != text and first in levels:
            warn(f"{where} has the levels {listed([first, text])}. If they are one, correct it.")
    for cases, result, fix in (
        (joined, "merged", "If they mean different things, rename them or make it categorical."),
        (apart, "kept apart", "If they mean the same, spell them alike."),
    ):
        if cases:
            warn(
                f"{where} has levels that differ only in case, spaces or markup, and were "
                f"{result}: {listed(cases, 10)}. {fix}"
            )
    return tuple(sorted(levels))


def level_places(texts: Iterable[str], levels: Sequence[str]) -> dict[str, int]:
    """Return the place among ``levels`` of each of them, and of each text that spells one."""
    places, groups = {level: at for at, level in enumerate(levels)}, _by_spelling(levels)
    for text in (text for text in texts if text not in places):
        group = groups.get(_key(text), [])
        same = [level for level in group if _plain(level) == _plain(text)]
        if same or (len(group) == 1 and _differ_by_accident([text, *group])):
            places[text] = places[(same or group)[0]]
    return places


def report_spellings(texts: Iterable[str], where: str, warn: Warn) -> None:
    """Name the spellings of what may be one label, where they are not merged."""
    if group := next((each for each in _by_spelling(texts).values() if len(each) > 1), None):
        warn(
            f"{where} has labels that differ only in case, spaces or markup, such as "
            f"{listed(group)}, and they were kept apart. If they mean the same, spell them alike."
        )


def _by_spelling(texts: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for text in sorted(texts):
        groups[_key(text)].append(text)
    return groups


def _key(text: str) -> str:
    bare = _EMPHASIS.sub(r"\2", _MARKUP.sub("", _plain(text).casefold()))
    return bare.replace(" ", "") or text


def _plain(text: str) -> str:
    """Leave out what a reader cannot see, and the typography that an editor adds."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split()) or text


def _differ_by_accident(cases: Sequence[str]) -> bool:
    """Lyon and LYON do. In a genotype, such as Aa or AaBb, the case is the meaning."""
    usual = (str.lower, str.upper, str.title, str.capitalize)
    unusual = {text for text in map(_plain, cases) if all(text != case(text) for case in usual)}
    return len(unusual) < 2 and len({*_key(cases[0])}) > 1


def _level(text: str) -> str:
    text = text.strip()  # An integer may have passed through a float.
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text
