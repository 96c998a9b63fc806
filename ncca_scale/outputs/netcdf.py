"""Results as NetCDF-4, along the input's samples, and on its grid if they are its cells."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import require
from ncca_scale.outputs.blocks import MARK, Computed, Embedding
from ncca_scale.outputs.labelled import along, components, coordinates_of
from ncca_scale.runtime.job import Job
from ncca_scale.views.clocks import SINCE, ticks_of
from ncca_scale.views.context import Scratch
from ncca_scale.views.conventions import text_of
from ncca_scale.views.formats.hdf5 import Hdf5Node
from ncca_scale.views.staging import as_ids


def library() -> Any:
    return require("netCDF4", "netcdf", "Writing NetCDF")


def attributes(url: str) -> dict[str, Any]:
    with Hdf5Node(url).open() as top:
        return {key: text_of(value) for key, value in top.attrs.items()}


def is_ours(url: str) -> bool:
    return bool(attributes(url)["written_by"] == MARK)


def write(url: str, embedding: Embedding, job: Job, confirm: Callable[[], None]) -> None:
    import xarray

    fields = embedding.fields or [
        along("values", "column", embedding.names)
        if embedding.names
        else components(embedding.width)
    ]
    grid = xarray.Dataset(coords={k: c for f in fields for k, c in coordinates_of(f).items()})
    samples = embedding.view.dims[0].name if embedding.view.dims else "sample"
    with (
        closing(Computed(embedding, job)) as computed,
        _published(url, grid, embedding.attributes, confirm) as path,
        library().Dataset(path, "a") as file,
    ):
        file.createDimension(samples, embedding.n_rows)
        variables = []
        for field in fields:
            for name in field.sizes.keys() - file.dimensions.keys():
                file.createDimension(name, field.sizes[name])
            own = file.createVariable(field.name, "f4", (samples, *field.sizes), fill_value=np.nan)
            others = " ".join(name for name in field.coordinates if name not in field.sizes)
            own.setncatts({**field.attributes, **({"coordinates": others} if others else {})})
            variables.append(own)
        bounds, start = np.cumsum([field.size for field in fields[:-1]], dtype=int), 0
        for values, _ in computed:
            for own, cells in zip(variables, np.hsplit(values, bounds), strict=True):
                own[start : start + len(values)] = cells.reshape(len(values), *own.shape[1:])
            start += len(values)
        if embedding.has_ids:
            _write_ids(file, samples, computed)


def write_dataset(
    url: str, dataset: Any, origin: Mapping[str, Any], confirm: Callable[[], None]
) -> None:
    """Write a small result that is in memory."""
    storage.prepare_output(url)
    with _published(url, dataset, {**origin, "written_by": MARK}, confirm):
        pass


@contextmanager
def _published(
    url: str, dataset: Any, origin: Mapping[str, Any], confirm: Callable[[], None]
) -> Iterator[str]:
    """Yield a local file that holds ``dataset``, since the library writes to no other kind."""
    scratch = Scratch()
    texts = {key: v if isinstance(v, str) else json.dumps(v) for key, v in origin.items()}
    dataset.assign_attrs(texts).to_netcdf(path := f"{scratch.make()}/result.nc", engine="netcdf4")
    yield path
    with open(path, "rb") as source, storage.create(url, confirm) as target:
        shutil.copyfileobj(source, target)


def _write_ids(file: Any, samples: str, computed: Computed) -> None:
    """They are times or numbers if all of them can be, and otherwise text."""
    view = computed.embedding.view
    calendar = view.dims[0].calendar if view.dims else None

    def kind_of(ids: Any) -> str:
        ticks, dated = ticks_of(ids, calendar) or (None, False)
        if ticks is None or not (dated or np.array_equal(as_ids(ticks.tolist(), ""), ids)):
            return "text"
        return "dates" if dated else ticks.dtype.str

    kinds = {kind_of(ids) for _, ids in computed}
    is_text = "text" in kinds or ("dates" in kinds and len(kinds) > 1)
    unit = None if is_text or view.ids is None else view.ids.seconds
    dtype = str if is_text else "f8" if unit or "<f8" in kinds else "i8"
    variable, start = file.createVariable(samples, dtype, (samples,)), 0
    if kinds == {"dates"}:
        variable.setncatts({"units": SINCE, "calendar": calendar or "proleptic_gregorian"})
    elif unit:
        variable.units = "seconds"
    for _, ids in computed:
        assert ids is not None
        ticks = None if is_text else ticks_of(ids, calendar)
        variable[start : start + len(ids)] = ticks[0] * (unit or 1) if ticks else ids.astype(object)
        start += len(ids)
