"""What is cheap to check before a cluster starts."""

import difflib
from collections.abc import Collection, Mapping

from ncca_scale import storage
from ncca_scale.storage.publish import check_replaceable
from ncca_scale.views.locations import Location


def check_inputs(paths: Mapping[str, str | None]) -> None:
    """Raise unless every path that is given exists. The keys say what each one is."""
    for name, path in paths.items():
        if path is not None:
            location = Location.parse(path)
            location.check_exists(f"{name} ({location.label})")


def check_free(path: str, overwrite: bool) -> None:
    """Raise if ``path`` is taken. With ``overwrite``, its writer checks what may be replaced."""
    check_replaceable(storage.locate(path), overwrite, lambda url: True)


def suggestion(word: str, known: Collection[str]) -> str:
    """Return a sentence that offers the nearest known word, or else lists them all."""
    near = difflib.get_close_matches(word.replace("-", "_").lower(), list(known), n=1)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(sorted(known))}."
