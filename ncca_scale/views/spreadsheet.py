"""Ids and names in text tables, guarded from spreadsheets, which would run or rewrite them."""

import re

from ncca_scale.views.numerals import is_word

_MONTH = (
    "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    "(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
_UNCHANGED_INTEGER = re.compile(r"0|[1-9][0-9]{0,10}")  # Longer ones are shown as 1.2E+11.
_REWRITTEN = re.compile(
    rf"""[\s=+\-@'#＝＋－＠].*             # a formula, an error value, or our own guard
    | [$€£(]?[\d.,][\d\s.,:/%()+\-et]*([ap]m?|z)?  # a number, date or time
    | (\d+[\s/-]*)?{_MONTH}[\d\s,/-]+ | \d+[\s/-]*{_MONTH}
    | true | false""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def protect(text: str, header: bool = False) -> str:
    """Put an apostrophe before text that a spreadsheet would evaluate or change.

    In a ``header``, also before what would be read back as a value, and not as a name.
    """
    changed = _REWRITTEN.fullmatch(text) and not _UNCHANGED_INTEGER.fullmatch(text)
    return f"'{text}" if changed or (header and text and not is_word(text)) else text


def unprotect(text: str, header: bool = False) -> str:
    """Undo `protect`."""
    return text[1:] if text.startswith("'") and protect(text[1:], header) == text else text
