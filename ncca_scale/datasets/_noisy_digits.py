"""The paper's noisy MNIST: a rotated digit, and another image of that digit under noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import zarr
from PIL import Image

from ncca_scale import storage
from ncca_scale.datasets._idx import read_digits
from ncca_scale.errors import InputError
from ncca_scale.partition import Partition, group_by
from ncca_scale.runtime.job import open_job
from ncca_scale.storage.arrays import create_array, write_rows, zarr_store
from ncca_scale.storage.publish import publishing

_CHUNK_ROWS = 5000
_MARK = "ncca-scale dataset"


@dataclass(frozen=True)
class _Split:
    """``pairs`` rows drawn from the images ``first`` up to ``last`` of one IDX part."""

    name: str
    pairs: int
    part: str
    first: int
    last: int


def make_noisy_digits(
    n_pairs: int, part: str = "train", random_state: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x, y and labels made from scikit-learn's 8×8 digits.

    The ``"train"`` and ``"test"`` parts are drawn from disjoint images.
    """
    from sklearn.datasets import load_digits

    if part not in ("train", "test"):
        raise InputError(f"part is {part!r}; use 'train' or 'test'.")
    digits = load_digits()
    chosen = (np.arange(len(digits.target)) % 4 == 0) == (part == "test")
    images = (digits.images[chosen] * (255 / 16)).astype(np.uint8)
    rng = np.random.default_rng([random_state, part == "test"])
    return _draw(images, digits.target[chosen], np.arange(n_pairs), rng)


def write_noisy_mnist(
    source: storage.PathLike,
    out: storage.PathLike,
    *,
    pairs: int = 450_000,
    held_out: int = 10_000,
    dtype: str = "float32",
    random_state: int = 0,
    overwrite: bool = False,
) -> None:
    """Write a zarr store whose groups each hold ``x``, ``y`` and ``labels``.

    ``train`` draws in turn from the first five sixths of MNIST's training images (50,000), ``tune``
    from the rest, and ``test`` from its test images. ``tune_shared`` and ``test_shared`` are new
    draws from the images behind ``train``. With ``dtype="uint8"``, pixels run from 0 to 255.
    """
    if min(pairs, held_out) < 1 or dtype not in ("float32", "uint8") or random_state < 0:
        raise InputError("Give positive row counts and seed, and a dtype of float32 or uint8.")
    source, out = storage.locate(source), storage.locate(out)
    with publishing(out, overwrite, _is_dataset) as store, open_job(store) as job:
        n_test = len(read_digits(source, "t10k", job.workspace)[1])
        images = read_digits(source, "train", job.workspace)[0]
        cut = len(images) * 5 // 6
        splits = [
            _Split("train", pairs, "train", 0, cut),
            _Split("tune", held_out, "train", cut, len(images)),
            _Split("tune_shared", held_out, "train", 0, min(cut, pairs)),
            _Split("test_shared", held_out, "train", 0, min(cut, pairs)),
            _Split("test", held_out, "t10k", 0, n_test),
        ]
        job.require_shared(store)
        with job.stage("dataset"):
            tasks = list(_lay_out(store, splits, images[0].size, dtype))
            job.map(partial(_write_chunk, source, store, dtype, random_state, job.workspace), tasks)


def _is_dataset(url: str) -> bool:
    return bool(storage.read_json(f"{url}/zarr.json")["attributes"]["written_by"] == _MARK)


def _lay_out(
    store: str, splits: list[_Split], pixels: int, dtype: str
) -> Iterator[tuple[int, _Split, int, int]]:
    zarr.open_group(zarr_store(store), mode="a", attributes={"written_by": _MARK})
    lz4 = zarr.codecs.BloscCodec(cname="lz4", shuffle="noshuffle")
    create = partial(create_array, store, chunk_rows=_CHUNK_ROWS)
    for number, split in enumerate(splits):
        for view in "xy":
            create(f"{split.name}/{view}", (split.pairs, pixels), dtype=dtype, compressors=lz4)
        create(f"{split.name}/labels", (split.pairs,), dtype="uint8")
        for start, stop in Partition.of_size(split.pairs, _CHUNK_ROWS):
            yield number, split, start, stop


def _write_chunk(
    source: str, store: str, dtype: str, seed: int, job: str, task: tuple[int, _Split, int, int]
) -> None:
    number, split, start, stop = task
    images, labels = (
        part[split.first : split.last] for part in read_digits(source, split.part, job)
    )
    rng = np.random.default_rng([seed, number, start])
    drawn = _draw(images, labels, np.arange(start, stop), rng)
    for name, values in zip(("x", "y", "labels"), drawn, strict=True):
        if name != "labels" and dtype == "uint8":
            values = np.rint(255 * values)
        write_rows(f"{store}/{split.name}/{name}", start, values)


def _draw(
    images: np.ndarray, labels: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sources = rows % len(images)
    partners = np.empty_like(sources)
    for digit, positions in group_by(labels[sources]):
        same = np.flatnonzero(labels == digit)
        steps = rng.integers(1, max(2, len(same)), len(positions))  # Never the image itself.
        partners[positions] = same[(np.searchsorted(same, sources[positions]) + steps) % len(same)]
    angles = rng.uniform(-45, 45, len(rows))
    x = np.stack([_rotate(images[i], angle) for i, angle in zip(sources, angles, strict=True)])
    y = images[partners].reshape(x.shape) / np.float32(255) + rng.random(x.shape, np.float32)
    return x.clip(0, 1), y.clip(0, 1), labels[sources]


def _rotate(image: np.ndarray, degrees: float) -> np.ndarray:
    picture = Image.fromarray(image / np.float32(255))
    return np.asarray(picture.rotate(degrees, Image.Resampling.BICUBIC)).ravel()
