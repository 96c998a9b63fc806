"""Options that are declared once, as a dataclass's fields, for flags and job files alike."""

from dataclasses import MISSING, field
from typing import Annotated, Any

PathText = Annotated[str, "path"]
"""A path or URL. In a job file, a relative one starts from that file's folder."""


def option(default: Any, metavar: str | None, help: str, flag: str | None = None) -> Any:
    """Return a field with its words for ``--help``. The flag is by default the field's name."""
    return field(default=default, metadata={"metavar": metavar, "help": help, "flag": flag})


def argument(metavar: str, help: str, default: Any = MISSING) -> Any:
    """Like `option`, for what the command line takes by position. A tuple takes all the rest."""
    return field(default=default, metadata={"metavar": metavar, "help": help, "positional": True})
