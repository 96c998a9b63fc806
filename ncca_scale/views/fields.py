"""The labelled variables whose cells are a view's columns, as a model remembers them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import Dimension, View
from ncca_scale.views.checks import listed, table_shape
from ncca_scale.views.conventions import coordinate_ids, text_of
from ncca_scale.views.grids import Coordinate, cell_order, dimension

_DESCRIPTIVE = ("units", "long_name", "standard_name", "calendar")


@dataclass(frozen=True, eq=False)
class Field:
    """One variable of a view. ``sizes`` are those of its dimensions, without the samples'."""

    name: str | None
    sizes: Mapping[str, int]
    coordinates: Mapping[str, Coordinate]
    attributes: Mapping[str, str]

    @classmethod
    def of(
        cls,
        name: Any,
        sizes: Mapping[str, int],
        coordinates: Mapping[str, Coordinate],
        attributes: Mapping[str, Any],
    ) -> "Field":
        plain = {key: _plain(key, each) for key, each in coordinates.items()}
        return cls(None if name is None else str(name), sizes, plain, _descriptive(attributes))

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def dims(self) -> list[Dimension]:
        return [dimension(name, size, self.coordinates) for name, size in self.sizes.items()]

    def describe(self) -> dict[str, Any]:
        """Return JSON values, which lack only the coordinates that are among `arrays`."""
        coordinates = [
            {"name": key, "dims": list(dims), "dtype": values.dtype.str, "attributes": attributes}
            | ({"values": values.tolist()} if values.dtype.kind == "U" else {})
            for key, (dims, values, attributes) in self.coordinates.items()
        ]
        sizes = [list(each) for each in self.sizes.items()]
        own = {"name": self.name, "sizes": sizes, "attributes": self.attributes}
        return own | {"coordinates": coordinates}

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {
            f"{prefix}{at}": values.astype("i8") if values.dtype.kind in "mMb" else values
            for at, (_, values, _) in enumerate(self.coordinates.values())
            if values.dtype.kind != "U"
        }

    @classmethod
    def restored(
        cls, described: Mapping[str, Any], read: Callable[[str], np.ndarray], prefix: str
    ) -> "Field":
        coordinates = {}
        for at, each in enumerate(described["coordinates"]):
            values = np.array(each["values"] if "values" in each else read(f"{prefix}{at}"))
            own = tuple(each["dims"]), values.astype(each["dtype"]), each["attributes"]
            coordinates[each["name"]] = Coordinate(*own)
        sizes = dict(described["sizes"])
        return cls(described["name"], sizes, coordinates, described["attributes"])


def as_one_view(variables: Sequence[View], name: str) -> View:
    """Return a lazy view of several fields of the same samples, side by side."""
    first = variables[0]
    if len({(view.dims[0].name, view.n_rows) if view.fields else None for view in variables}) > 1:
        raise InputError(
            f"The variables of {name} do not all lie along the same dimension of samples. Name "
            "only those that do, or name that dimension with --sample-dim (ReadOptions.sample_dim)."
        )
    if not first.fields:
        raise InputError(f"The arrays of {name} have no named dimensions. Name only one of them.")
    dtype = np.result_type(*(view.dtype for view in variables))
    return replace(
        first,
        name=name,
        n_columns=table_shape(name, (first.n_rows, sum(v.n_columns for v in variables)))[1],
        dtype=dtype,
        reader=partial(_beside, variables),
        chunk_rows=max(view.chunk_rows for view in variables),
        read_overhead=sum(view.read_overhead for view in variables),
        portable=all(view.portable for view in variables),
        columns=None,
        dims=first.dims[:1],
        fields=tuple(view.fields[0] for view in variables),
        masked_by=tuple(dict.fromkeys(each for view in variables for each in view.masked_by)),
    )


def field_order(
    found: Sequence[Field], known: Sequence[Field], name: str, owner: str
) -> np.ndarray:
    """Return where each cell of the ``known`` fields is among those ``found``, by their names."""
    starts, names, cells = np.cumsum([0, *(f.size for f in found)]), [f.name for f in found], []
    for field in known:
        if field.name not in names:
            raise InputError(
                f"{name} lacks the variable {field.name!r} of {owner}. It has {listed(names, 10)}."
            )
        at = names.index(field.name)
        cells.append(starts[at] + cell_order(found[at].dims, field.dims, name, owner))
    return np.concatenate(cells)


def report_other_quantities(
    found: Sequence[Field], known: Sequence[Field], name: str, warn: Callable[[str], None]
) -> None:
    for new, old, key in product(found, known, ("units", "standard_name")):
        now, then = new.attributes.get(key), old.attributes.get(key)
        if (new.name == old.name or len(found) == len(known) == 1) and now and then and now != then:
            warn(f"{name} has the {key} {now!r}, and the training data had {then!r}. Check it.")


def _beside(variables: Sequence[View], start: int, stop: int) -> np.ndarray:
    return np.hstack([view.raw(start, stop) for view in variables])


def _descriptive(attributes: Mapping[str, Any]) -> dict[str, str]:
    return {key: text_of(attributes[key]) for key in _DESCRIPTIVE if key in attributes}


def _plain(name: str, coordinate: Coordinate) -> Coordinate:
    """Return it as unpacked numbers, times or text, in this machine's byte order."""
    dims, values, attributes = coordinate
    if values.dtype.kind == "S" and values.ndim == 2:
        dims, values = dims[:1], coordinate_ids(values, {}, name)
    elif values.dtype.kind not in "biufmM":
        values = coordinate_ids(values.ravel(), {}, name).reshape(values.shape)
    elif "scale_factor" in attributes or "add_offset" in attributes:
        values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    values = values.astype(values.dtype.newbyteorder("="))
    return Coordinate(tuple(map(str, dims)), values, _descriptive(attributes))
