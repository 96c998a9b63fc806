"""A model's arrays as a zarr group: one checksummed, uncompressed chunk for each page."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import ModelError, NCCAError
from ncca_scale.linalg.panel import Derived, Tall, read_range
from ncca_scale.model.arrays import Contents, as_tall
from ncca_scale.model.cache import PAGES
from ncca_scale.partition import Partition
from ncca_scale.runtime.job import Job
from ncca_scale.storage.arrays import create_array, read_plain_chunk, write_plain_chunk

Specs = dict[str, dict[str, Any]]


def damaged(url: str, problem: str) -> ModelError:
    return ModelError(
        storage.redact(
            f"The model at {url} is damaged: {problem}. If it was replaced while in use, load it "
            "again; if a worker cannot see it, use a shared folder; otherwise restore or refit it."
        )
    )


@dataclass(frozen=True, eq=False)
class StoredArrays:
    """``specs`` gives each array's ``shape``, ``dtype`` and ``page_rows``."""

    url: str
    specs: Specs

    def __post_init__(self) -> None:  # Unpickled copies skip this, and so own nothing.
        weakref.finalize(self, PAGES.forget, self.url)

    @property
    def contents(self) -> dict[str, Derived]:
        return {
            name: Derived(
                partial(self.page, name),
                self.pages(name),
                (np.dtype(spec["dtype"]), tuple(spec["shape"][1:])),
            )
            for name, spec in self.specs.items()
        }

    def pages(self, name: str) -> Partition:
        return Partition.of_size(self.specs[name]["shape"][0], self.specs[name]["page_rows"])

    def page(self, name: str, page: int) -> np.ndarray:
        spec, pages = self.specs[name], self.pages(name)
        shape = pages.size(0), *spec["shape"][1:]
        try:
            values = read_plain_chunk(
                f"{self.url}/{name}/{_key(page, shape)}", spec["dtype"], shape
            )
        except (OSError, ValueError, KeyError, TypeError, NCCAError) as error:
            if fault := storage.fault_behind(error, f"the model at {self.url}"):
                raise fault from error
            raise damaged(self.url, f"page {page} of {name} is missing or corrupt") from error
        return values[: pages.size(page)]

    def cached_page(self, name: str, page: int) -> np.ndarray:
        return PAGES.get(self.url, name, page, partial(self.page, name, page))

    def read(self, name: str) -> np.ndarray:
        return read_range(self.contents[name], 0, self.specs[name]["shape"][0])

    def lazily(self, name: str) -> Any:
        import dask.array

        spec, key = self.specs[name], f"model-{dask.base.tokenize(self.url, name)}"
        pages, rest = self.pages(name), spec["shape"][1:]
        graph = {
            (key, page, *[0] * len(rest)): (partial(self.page, name, page),)
            for page in pages.blocks
        }
        chunks = tuple(map(pages.size, pages.blocks)), *((size,) for size in rest)
        return dask.array.Array(graph, key, chunks, dtype=spec["dtype"])

    def check_complete(self) -> None:
        present = storage.files(self.url)
        for name, spec in self.specs.items():
            chunks = (_key(page, spec["shape"]) for page in self.pages(name).blocks)
            for file in ("zarr.json", *chunks):
                if f"/{name}/{file}" not in present:
                    raise damaged(self.url, f"{name}/{file} is missing")


def write_arrays(job: Job, url: str, contents: Contents) -> Specs:
    """Tasks write the pages, unless those are in memory here, or the workers cannot see ``url``."""
    from zarr.codecs import Crc32cCodec

    specs, tasks = {}, []
    for name, array in contents.items():
        tall = as_tall(array)
        dtype, rest = tall.layout
        page_rows = max(1, tall.partition.size(0))
        pages = Partition.of_size(tall.partition.n_rows, page_rows)
        shape = pages.n_rows, *rest
        specs[name] = {"shape": list(shape), "dtype": dtype.str, "page_rows": page_rows}
        create_array(url, name, shape, page_rows, dtype=dtype, compressors=Crc32cCodec())
        own = [(f"{url}/{name}", tall, pages, page) for page in pages.blocks]
        if isinstance(array, np.ndarray):
            for task in own:
                _write_page(task)
        else:
            tasks += own
    if tasks and job.engine.sees(url):
        job.map(_write_page, tasks)
    else:
        for task in tasks:
            _write_page(task)
    return specs


def _write_page(task: tuple[str, Tall, Partition, int]) -> None:
    url, tall, pages, page = task
    values = read_range(tall, *pages.span(page)).astype(tall.layout[0], copy=False)
    write_plain_chunk(f"{url}/{_key(page, values.shape)}", values, pages.size(0))


def _key(page: int, shape: Sequence[int]) -> str:
    return f"c.{page}" + ".0" * (len(shape) - 1)
