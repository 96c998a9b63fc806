"""Checking a job file's tables against what they may hold."""

import os
import posixpath
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from ncca_scale import storage
from ncca_scale.jobs.checks import suggestion


@dataclass(frozen=True)
class Kind:
    words: str
    accepts: Callable[[Any], bool]


TEXT = Kind("text in quotes", lambda value: type(value) is str and value != "")
PATH = Kind("a path in quotes", TEXT.accepts)
SWITCH = Kind("true or false", lambda value: type(value) is bool)
COUNT = Kind("a whole number", lambda value: type(value) is int)
NUMBER = Kind("a number", lambda value: type(value) in (int, float))
SIZE = Kind('a size such as "1GiB"', lambda value: type(value) in (str, int))
TABLE = Kind("a table", lambda value: type(value) is dict)
TABLES = Kind(
    "a table, or several",
    lambda value: all(map(TABLE.accepts, value if type(value) is list else [value])),
)


def one_of(*choices: str) -> Kind:
    return Kind(" or ".join(f'"{choice}"' for choice in choices), lambda value: value in choices)


@dataclass
class Checker:
    """Collects every problem, so that one attempt is enough to mend a file."""

    folder: str
    problems: list[str] = field(default_factory=list)

    def read(
        self,
        where: str,
        table: Mapping[str, Any],
        kinds: Mapping[str, Kind],
        required: Collection[str] = (),
    ) -> dict[str, Any]:
        """Return the table's valid entries, with paths taken from the job file's folder."""
        valid = {}
        for key, value in table.items():
            if key not in kinds:
                self.problems.append(f"{where} has no key {key}. {suggestion(key, kinds)}")
            elif not kinds[key].accepts(value):
                # Without the value, which may be a secret in the wrong place.
                self.problems.append(f"{where}: {key} must be {kinds[key].words}.")
            else:
                valid[key] = self._resolved(value) if kinds[key] is PATH else value
        self.problems += [f"{where} needs {key}." for key in required if key not in table]
        return valid

    def _resolved(self, path: str) -> str:
        if not storage.is_local(path):
            return path
        path = os.path.expanduser(path)
        if os.path.isabs(path) or storage.is_local(self.folder):
            return os.path.normpath(os.path.join(self.folder, path))
        scheme, _, folder = self.folder.partition("://")
        return f"{scheme}://{posixpath.normpath(f'{folder}/{path}')}"
