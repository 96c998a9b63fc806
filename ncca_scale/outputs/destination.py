"""Which format an output path asks for, and whether it may be written."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import InputError, OutputExistsError
from ncca_scale.outputs import netcdf, npy, tabular, zarr_array
from ncca_scale.outputs.blocks import Embedding
from ncca_scale.runtime.job import Job
from ncca_scale.storage.publish import check_replaceable
from ncca_scale.views.locations import Location


@dataclass(frozen=True)
class Format:
    """``write(url, embedding, job, confirm)`` calls ``confirm`` just before it publishes."""

    write: Callable[[str, Embedding, Job, Callable[[], None]], None]
    is_ours: Callable[[str], bool]
    attributes: Callable[[str], dict[str, Any]] = lambda url: {}


_FORMATS = {
    ".zarr": Format(zarr_array.write, zarr_array.is_ours, zarr_array.attributes),
    ".npy": Format(npy.write, npy.is_ours, npy.attributes),
    ".parquet": Format(tabular.write_parquet, tabular.is_our_parquet, tabular.parquet_attributes),
    ".csv": Format(tabular.write_text, tabular.is_our_text),
    ".tsv": Format(tabular.write_text, tabular.is_our_text),
    ".nc": Format(netcdf.write, netcdf.is_ours, netcdf.attributes),
}


def format_of(url: str) -> Format:
    suffix = os.path.splitext(url)[1].lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"Cannot tell which format to write from the name {storage.redact(url)}. "
            f"End it with one of {', '.join(_FORMATS)}."
        )
    return _FORMATS[suffix]


def check_output(
    out: storage.PathLike, overwrite: bool, inputs: Sequence[storage.PathLike] = ()
) -> None:
    """Raise unless an embedding may be written to ``out``."""
    url = storage.locate(out)
    kind = format_of(url)
    if kind.write is netcdf.write:
        netcdf.library()
    for target in [url, npy.ids_url(url)] if kind.write is npy.write else [url]:
        for source in inputs:
            _check_apart(target, Location.parse(source))
        if os.path.isdir(target) and kind.write is not zarr_array.write:
            raise OutputExistsError(f"{target} is a folder. Choose another path.")
        check_replaceable(target, overwrite, kind.is_ours)


def _check_apart(url: str, source: Location) -> None:
    out = storage.resolved(url)
    read = storage.resolved("/".join(filter(None, (source.url, source.member))))
    if out.startswith(read) or read.startswith(out):
        relation = "is" if out == read else "is inside" if out.startswith(read) else "holds"
        raise OutputExistsError(
            f"The output {storage.redact(url)} {relation} the input {source.label}, and inputs "
            "are never changed. Choose another path."
        )
