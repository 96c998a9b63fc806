"""Which ids are the same: always, and under ``loose_ids``."""

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime

Key = Callable[[str], str]

_MOMENT = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(:\d\d)?(?:\.(\d+))? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?"
)
_SUFFIX = re.compile(r"(?<=.)-[^\W_]+$")
_PUNCTUATION = str.maketrans("._: ", "----")


def exact(text: str) -> str:
    text = (text if text.isascii() else unicodedata.normalize("NFC", text)).strip()
    if ":" in text and (moment := _MOMENT.fullmatch(text)):
        return _in_utc(*moment.groups(""))
    # An integer may have passed through a float.
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text


def folded(text: str) -> str:
    """R turns hyphens and spaces into points in the names of columns."""
    return exact(text).casefold().translate(_PUNCTUATION)


def stem(text: str) -> str:
    return _SUFFIX.sub("", folded(text))


def unprefixed(text: str) -> str:
    """R puts an X before a name that begins with a digit."""
    return re.sub(r"^x(?=[\d-])", "", folded(text))


def time_zone(text: str) -> str | None:
    """Return a time's offset from UTC, "" if it states none, and None if it is not a time."""
    moment = _MOMENT.fullmatch(text.strip())
    return moment and (moment[5] or "")


# Each rule has a key for either side, and says how the ids differ. The mildest comes first.
LOOSE_RULES: tuple[tuple[Key, Key, str], ...] = (
    (folded, folded, "case or punctuation"),
    (unprefixed, unprefixed, "the X that R puts before a digit"),
    (stem, folded, "a suffix"),
    (folded, stem, "a suffix"),
    (stem, stem, "a suffix"),
)


def _in_utc(day: str, minute: str, second: str, fraction: str, zone: str) -> str:
    text = f"{day} {minute}{second or ':00'}"
    if zone.strip("+-0:ZUTC"):
        text = str(datetime.fromisoformat(text + zone).astimezone(UTC).replace(tzinfo=None))
    return f"{text}.{fraction}".rstrip("0").rstrip(".").removesuffix(" 00:00:00")
