"""A model's arrays as a zarr group: one checksummed, uncompressed chunk for each page."""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale.errors import ModelError, NCCAError
from ncca_scale.linalg.panel import Derived, Tall, read_range
from ncca_scale.model.arrays import Contents, as_tall
from ncca_scale.model.cache import PAGES
from ncca_scale.runtime.job import Job
from ncca_scale.storage.partition import Partition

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
        spec = self.specs[name]
        try:
            array = _open(self.url, name, read_only=True)
            found = list(array.shape), array.dtype.str, array.chunks[0]
            if found != (spec["shape"], spec["dtype"], spec["page_rows"]):
                raise ValueError("its metadata has changed")
            values = array[slice(*self.pages(name).span(page))]
            if not storage.exists(f"{self.url}/{self._chunk(name, page)}"):
                raise FileNotFoundError  # Zarr has read it as zeros.
        except (OSError, ValueError, KeyError, TypeError, NCCAError) as error:
            raise damaged(self.url, f"page {page} of {name} is missing or corrupt") from error
        return np.require(values, requirements=["C", "W"])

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
        fs, root = storage.filesystem(self.url)
        present = {path.removeprefix(f"{root}/") for path in fs.find(root)}
        for name in self.specs:
            for file in (
                f"{name}/zarr.json",
                *(self._chunk(name, page) for page in self.pages(name).blocks),
            ):
                if file not in present:
                    raise damaged(self.url, f"{file} is missing")

    def _chunk(self, name: str, page: int) -> str:
        return f"{name}/c.{page}" + ".0" * (len(self.specs[name]["shape"]) - 1)


def write_arrays(job: Job, url: str, contents: Contents) -> Specs:
    """Write arrays that are in memory from here, and the others in tasks."""
    import zarr
    from zarr.codecs import Crc32cCodec

    specs, tasks = {}, []
    with storage.explained(url):
        group = zarr.open_group(_store(url), mode="a", zarr_format=3)
        for name, array in contents.items():
            tall = as_tall(array)
            dtype, rest = tall.layout
            pages = Partition.of_size(tall.partition.n_rows, tall.partition.size(0))
            shape = [pages.n_rows, *rest]
            specs[name] = {"shape": shape, "dtype": dtype.str, "page_rows": pages.size(0)}
            group.create_array(
                name,
                shape=tuple(shape),
                dtype=dtype,
                chunks=(pages.size(0), *rest),
                compressors=Crc32cCodec(),
                chunk_key_encoding={"name": "default", "separator": "."},
            )
            if isinstance(array, np.ndarray):
                _write_page(url, (name, tall, pages.span(0)))
            else:
                tasks += [(name, tall, span) for span in pages]
    job.map(partial(_write_page, url), tasks)
    return specs


def _write_page(url: str, task: tuple[str, Tall, tuple[int, int]]) -> None:
    name, tall, (start, stop) = task
    values = read_range(tall, start, stop)
    with storage.explained(url):
        _open(url, name, read_only=False)[start:stop] = values


def _store(url: str, read_only: bool = False) -> Any:
    from zarr.storage import FsspecStore, LocalStore

    if storage.is_local(url):
        return LocalStore(url, read_only=read_only)
    storage.filesystem(url)
    return FsspecStore.from_url(url, {"use_listings_cache": False}, read_only=read_only)


def _open(url: str, name: str, read_only: bool) -> Any:
    import zarr

    array = zarr.Array.open(zarr.storage.StorePath(_store(url, read_only), name))
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))  # type: ignore[call-overload]
