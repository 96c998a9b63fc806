"""Numbers as they are spelled in text tables."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null", "none", "-", "--", "?", "."}
_ABSENT = MISSING - {"none", "-", "--"}
_TRUTH = {"true": 1.0, "false": 0.0}
_SPACERS = " '’\xa0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[+\-−]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+\-−]?\d+)?", re.ASCII)
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[+\-−]?[1-9]\d{{0,2}}([{other}{_SPACERS}]\d{{3}})+([{mark}]\d*)?", re.ASCII)
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(f"{mark}−", ".-", o + _SPACERS) for mark, o in _OTHER.items()}
_INTEGER = re.compile(r"[+-]?\d{1,30}", re.ASCII)
_JSON_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+([eE][+-]?\d+)?)?", re.ASCII)
_DECORATED = re.compile(
    r"[^\w]{0,3}\d[\d,]*(\.\d*)?( ?[^\w\s]{0,2}| [^\W\d]{1,4})|[+-]?\d+[.,]\d+[^\W\d]{1,4}"
    r"|[+-]?inf(inity)?|#[a-z/0]+[!?]",
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_absent(cell: str) -> bool:
    """Whether a cell among words is missing. There, ``none`` or ``-`` may be an answer."""
    return cell.lower() in _ABSENT


def is_plain_number(cell: str) -> bool:
    """Whether ``cell`` is spelled as JSON spells numbers, so not as ``007`` is."""
    return _JSON_NUMBER.fullmatch(cell) is not None


def is_integer(cell: str) -> bool:
    return _INTEGER.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number with either decimal mark."""
    return _fits(cell, ".") or _fits(cell, ",") or cell.lower() in _TRUTH


def is_word(cell: str) -> bool:
    """Whether ``cell`` is text, and not a failed number such as ``NA``, ``12%`` or ``#DIV/0!``."""
    return not (is_number(cell) or is_missing(cell) or _DECORATED.fullmatch(cell))


@dataclass(frozen=True)
class Spelling:
    """``decimal`` is None if nothing tells; ``grouped`` if thousands are known to be marked."""

    decimal: str | None
    grouped: bool

    @classmethod
    def detect(
        cls, columns: Iterable[list[str]], delimiter: str, decimal_mark: str | None
    ) -> "Spelling":
        if decimal_mark is not None:
            return cls(decimal_mark, True)
        votes, grouped, undecided = dict.fromkeys(_OTHER, 0), set(), set()
        for column in columns:
            doubtful: set[str] = set()
            for cell in column:
                marks = [mark for mark in _OTHER if _fits(cell, mark)]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                    if _OTHER[marks[0]] in cell:
                        grouped.add(marks[0])
                elif marks:
                    doubtful |= _OTHER.keys() & set(cell)
            # 1.234 under 987, and never 1.23, is how a spreadsheet shows thousands.
            if doubtful and delimiter == "\t" and any(map(is_integer, column)):
                doubtful = set(_OTHER)
            undecided |= doubtful
        if any(votes.values()):
            decimal = max(votes, key=votes.__getitem__)
            return cls(decimal, decimal in grouped)
        usual = "," if delimiter == ";" else "."
        return cls(usual if undecided <= {usual} else None, False)

    def parse(self, cell: str) -> float:
        """Return the value of ``cell``, or raise a ValueError whose message is the fix."""
        mark = self.decimal or "."
        doubtful = self.decimal is None and ("." in cell or "," in cell)
        if not doubtful and _PLAIN[mark].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[mark]))
        if cell.lower() in _TRUTH:
            return _TRUTH[cell.lower()]
        if not doubtful and _GROUPED[mark].fullmatch(cell):
            if self.grouped or not _PLAIN[_OTHER[mark]].fullmatch(cell):
                return float(cell.translate(_TO_PYTHON[mark]))
        elif not is_number(cell):
            raise ValueError("That is not a number: correct it, or leave out the row or column.")
        raise ValueError(
            "Its decimal mark is ambiguous, or differs from that of the other cells. Use one mark "
            "throughout, and name it with --decimal (ReadOptions.decimal)."
        )


def _fits(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))
