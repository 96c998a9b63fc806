"""The data sets, each with its test rows split off before anything sees them."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import train_test_split

from ncca_scale.datasets import make_noisy_digits

_TEST_ROWS = 20_000


@dataclass(frozen=True)
class Pairs:
    """``z`` is a third view, where a set has one."""

    x: Any
    y: Any
    groups: np.ndarray | None = None
    z: Any = None
    labels: np.ndarray | None = None

    @property
    def views(self) -> list[Any]:
        return [view for view in (self.x, self.y, self.z) if view is not None]

    def __len__(self) -> int:
        return int(self.x.shape[0])

    def rows(self, numbers: np.ndarray) -> "Pairs":
        parts = self.x, self.y, self.groups, self.z, self.labels
        return Pairs(*(None if part is None else part[numbers] for part in parts))

    def thinned(self, most: int) -> "Pairs":
        if len(self) <= most:
            return self
        return self.rows(np.sort(np.random.default_rng(0).permutation(len(self))[:most]))

    def split(self) -> tuple["Pairs", "Pairs"]:
        """Hold out a random fifth of the groups, or of the rows if there are none."""
        groups = np.arange(len(self)) if self.groups is None else self.groups
        order = np.random.default_rng(0).permutation(np.unique(groups))
        held = np.isin(groups, order[: len(order) // 5])
        return self.rows(np.flatnonzero(~held)), self.rows(np.flatnonzero(held)).thinned(_TEST_ROWS)


@dataclass(frozen=True)
class Case:
    training: Pairs
    test: Pairs
    n_components: int


def speech(folder: Path) -> Case:
    stored = np.load(folder / "speech.npz")
    return Case(
        *Pairs(stored["x"], stored["y"], stored["groups"], stored["z"], stored["labels"]).split(),
        10,
    )


def text(folder: Path) -> Case:
    x, y, z = (sparse.csr_array(sparse.load_npz(folder / f"text_{view}.npz")) for view in "xyz")
    return Case(*Pairs(x, y, np.load(folder / "text.npz")["groups"], z).split(), 10)


def mnist_halves(folder: Path) -> Case:
    def halves(part: str) -> Pairs:
        content = gzip.decompress((folder / f"mnist/{part}-images-idx3-ubyte.gz").read_bytes())
        images = np.frombuffer(content, np.uint8, offset=16).reshape(-1, 28, 28) / np.float32(255)
        labels = gzip.decompress((folder / f"mnist/{part}-labels-idx1-ubyte.gz").read_bytes())
        left, right = images[:, :, :14].reshape(-1, 392), images[:, :, 14:].reshape(-1, 392)
        return Pairs(left, right, labels=np.frombuffer(labels, np.uint8, offset=8))

    return Case(halves("train"), halves("t10k"), 50)


def mfeat(folder: Path) -> Case:
    x, y, labels = (
        np.loadtxt(folder / f"mfeat/{name}.csv", delimiter=",", skiprows=1)
        for name in ("fou", "kar", "labels")
    )
    return _by_rows(x, y, 8, labels)


def _small(name: str, _folder: Path) -> Case:
    rng = np.random.default_rng(0)
    images, tumours = load_digits().images, load_breast_cancer().data
    left, right = images[:, :, :4].reshape(-1, 32), images[:, :, 4:].reshape(-1, 32)
    wild = rng.random((len(left), 1)) < 0.01
    shared = np.hstack([0.7 * rng.standard_normal((4000, 3)), np.zeros((4000, 17))])
    weak = [shared + rng.standard_normal((4000, 20)) for _ in "xy"]
    scaled = [half * 10 ** rng.uniform(-2, 2, 32) for half in (left, right)]
    spoiled = [
        half + rows * rng.normal(0, 60, left.shape)
        for half, rows in ((left, wild), (right, np.roll(wild, 1)))
    ]
    if name == "noisy-digits":
        x, y, _ = make_noisy_digits(2500)
        return _by_rows(x, y, 6)
    return {
        "digit-halves": _by_rows(left, right, 5),
        "badly-scaled": _by_rows(scaled[0], scaled[1], 5),
        "outliers": _by_rows(spoiled[0], spoiled[1], 5),
        "tumours": _by_rows(tumours[:, :10], tumours[:, 20:], 4),
        "weak-gaussian": _by_rows(weak[0], weak[1], 3),
    }[name]


def _by_rows(x: np.ndarray, y: np.ndarray, n_components: int, labels: Any = None) -> Case:
    parts = train_test_split(np.arange(len(x)), test_size=0.25, random_state=0)
    training, test = map(Pairs(x, y, labels=labels).rows, parts)
    return Case(training, test, n_components)


_SMALL = ("digit-halves", "badly-scaled", "outliers", "noisy-digits", "tumours", "weak-gaussian")
CASES: dict[str, Callable[[Path], Case]] = {
    "speech": speech,
    "text": text,
    "mnist-halves": mnist_halves,
    "mfeat": mfeat,
    **{name: partial(_small, name) for name in _SMALL},
}
