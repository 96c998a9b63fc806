"""A job file's tables, validated against the dataclasses that they describe."""

import json
import os
import posixpath
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, get_args, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from ncca_scale import storage
from ncca_scale.jobs.checks import suggestion
from ncca_scale.runtime.options import PathText

T = TypeVar("T")

_EXPECTED = {
    **dict.fromkeys(("string_type", "string_too_short"), "text in quotes"),
    **{"bool_type": "true or false", "int_type": "a whole number", "float_type": "a number"},
}


@dataclass
class Document:
    """Collects every problem, so that one attempt is enough to mend a file."""

    folder: str
    tables: dict[str, Any]
    problems: list[str] = field(default_factory=list)

    def take(self, name: str) -> dict[str, Any]:
        """Return a table, which then counts as used."""
        if isinstance(table := self.tables.pop(name, {}), dict):
            return table
        self.problems.append(f"{name} must be a table.")
        return {}

    def read(
        self, kind: type[T], where: str, table: dict[str, Any], near: Collection[str] = ()
    ) -> T | None:
        """Return the table as a ``kind``, or None. ``near`` are other keys to suggest."""
        keys, hints = keys_of(kind), get_type_hints(kind, include_extras=True)
        values = {key: value for key, value in table.items() if key in keys}
        for key in (key for key in table if key not in keys):
            self.problems.append(f"{where} has no key {key}. {suggestion(key, [*keys, *near])}")
        for key, value in values.items():
            is_path = PathText in (hints[key], *get_args(hints[key]))
            if is_path or (key.endswith(("groups", "confounds")) and self._is_file(value)):
                values[key] = self._resolved(value)
        # As JSON, a strict table may become a dataclass and a list a tuple. A date fits nothing.
        schema: Any = TypeAdapter(list[kind], config=ConfigDict(strict=True, str_min_length=1))  # type: ignore[valid-type]
        try:
            return schema.validate_json(json.dumps([values], default=lambda date: {}))[0]
        except ValidationError as invalid:
            first = {error["loc"][1:2]: error for error in reversed(invalid.errors())}
            self.problems += [where + _explained(error) for error in reversed(first.values())]
            return None

    def with_files(self, value: Any) -> Any:
        """Return a setting with the files that it names, if any, found from the job file."""
        if isinstance(value, list):
            return [*map(self.with_files, value)]
        return self._resolved(value) if self._is_file(value) else value

    def _is_file(self, value: Any) -> bool:
        """Tell a path from the names of columns."""
        return type(value) is str and storage.exists(self._resolved(value.partition("::")[0]))

    def _resolved(self, path: Any) -> Any:
        if isinstance(path, list):
            return [*map(self._resolved, path)]
        if not (type(path) is str and path and storage.is_local(path)):
            return path
        path = os.path.expanduser(path)
        if os.path.isabs(path) or storage.is_local(self.folder):
            return os.path.normpath(os.path.join(self.folder, path))
        scheme, _, folder = self.folder.partition("://")
        return f"{scheme}://{posixpath.normpath(f'{folder}/{path}')}"


def keys_of(kind: Any) -> list[str]:
    """Return a dataclass's fields, bar those that a job file gives in a table of their own."""
    return [each.name for each in fields(kind) if "table" not in each.metadata]


def _explained(error: Any) -> str:
    """Leave out the value, which may be a secret in the wrong place."""
    if error["type"] == "value_error":
        return f": {error['ctx']['error']}"
    if error["type"] == "missing":
        return f" needs {error['loc'][1]}."
    expected = error["msg"].removeprefix("Input should be ").replace("'", '"')
    return f": {error['loc'][1]} must be {_EXPECTED.get(error['type'], expected)}."
