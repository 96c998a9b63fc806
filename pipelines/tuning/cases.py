"""Small real studies, drawn from larger sets so that many rows are left to test on."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine

from pipelines.real import sets
from pipelines.real.sets import Case, Pairs

_TEST_ROWS = 2000


def small_cases(folder: Path, seed: int) -> Iterator[tuple[str, Case]]:
    images, tumours = load_digits().images, load_breast_cancer().data
    wine, patients = load_wine().data, load_diabetes(scaled=False).data
    speech = sets.speech(folder).training.thinned(4000)
    sources = {
        "mfeat": (sets.mfeat(folder).training, {60: 3, 250: 5, 1000: 8}),
        "digit halves": (
            Pairs(images[:, :, :4].reshape(-1, 32), images[:, :, 4:].reshape(-1, 32)),
            {40: 2, 150: 4, 600: 5},
        ),
        "tumours": (Pairs(tumours[:, :10], tumours[:, 20:]), {60: 3, 300: 4}),
        "wine": (Pairs(wine[:, :7], wine[:, 7:]), {90: 2}),
        "diabetes": (Pairs(patients[:, :4], patients[:, 4:]), {200: 2}),
        "MNIST halves": (sets.mnist_halves(folder).training, {100: 3, 400: 6}),
        "speech": (Pairs(speech.x, speech.y), {120: 3, 700: 5}),
    }
    for name, (pairs, sizes) in sources.items():
        for size, n_components in sizes.items():
            order = np.random.default_rng([seed, size]).permutation(len(pairs))
            parts = order[:size], order[size : size + _TEST_ROWS]
            yield f"{name}, {size}", Case(pairs.rows(parts[0]), pairs.rows(parts[1]), n_components)


def noisy_mnist(folder: Path) -> Case:
    """From ``ncca-scale dataset noisy-mnist --pairs 450000 --out DATA/noisy-mnist``."""
    store: Any = zarr.open_group(folder / "noisy-mnist", mode="r")
    test = Pairs(store["test/x"][:], store["test/y"][:])
    return Case(Pairs(store["train/x"], store["train/y"]), test, 9)
