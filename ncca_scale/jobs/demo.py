"""The demo: noisy pairs of digits, from zarr to a model, its figures and a picture."""

import importlib
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import ncca_scale
from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.runtime.cluster.connect import ClusterOptions, open_cluster
from ncca_scale.runtime.plan import SMALL_ROWS
from ncca_scale.storage.publish import check_replaceable, publishing

_FOLDER = "demo-output"
_MARK = {"written_by": "ncca-scale demo"}
_LEAST_PAIRS = 500
_TEST_PAIRS = 2000
_EFFORT = 0.1  # A quick look.
_COMPONENTS = 9  # Ten digits differ in nine directions.


@dataclass(frozen=True)
class Figures:
    correlation: float | None
    clustering: float
    error: float


@dataclass(frozen=True)
class Demo:
    figures: dict[str, Figures]
    paths: dict[str, str]
    winner: str


def run_demo(out: str | None, pairs: int, overwrite: bool, cluster: ClusterOptions) -> Demo:
    """Write the data, the model and the picture into a new folder, and measure held-out rows."""
    if not _LEAST_PAIRS <= pairs <= SMALL_ROWS:  # Beyond that, kernels have to be compiled.
        raise InputError(f"The demo takes from {_LEAST_PAIRS} to {SMALL_ROWS:,} pairs.")
    out = out or (_FOLDER if overwrite else _free_name())
    url = storage.locate(out)
    check_replaceable(url, overwrite, _is_demo)
    with publishing(url, overwrite, _is_demo) as folder:
        storage.write_json(f"{folder}/demo.json", _MARK)
        with open_cluster(cluster, lambda: importlib.import_module("sklearn.datasets")):
            train, test = _write_digits(f"{folder}/digits.zarr", pairs)
            views = [f"{folder}/digits.zarr/train/{letter}" for letter in "xy"]
            model = ncca_scale.NCCACV(_COMPONENTS, effort=_EFFORT, work_dir=folder)
            model.fit(*views, out=f"{folder}/model")
        linear = ncca_scale.CCA(_COMPONENTS, check=False).fit(train[0], train[1])
        models = {"pixels": None, "linear CCA": linear, "NCCACV": model}
        with threadpool_limits(1):  # On a busy machine, such short loops only wait for each other.
            figures = {name: _measure(each, train, test) for name, each in models.items()}
            _draw(f"{folder}/embedding.png", {"linear CCA": linear, "NCCACV": model}, test)
    names = {"data": "digits.zarr", "model": "model", "picture": "embedding.png"}
    paths = {what: storage.redact(f"{out}/{name}") for what, name in names.items()}
    return Demo(figures, paths, model.info_["tuning"]["winner"])


def _free_name() -> str:
    names = itertools.chain([_FOLDER], (f"{_FOLDER}-{n}" for n in itertools.count(2)))
    return next(name for name in names if not storage.exists(name))


def _is_demo(url: str) -> bool:
    ours = {"demo.json", "digits.zarr", "model", "embedding.png"}
    return storage.read_json(f"{url}/demo.json") == _MARK and set(storage.children(url)) <= ours


def _write_digits(store: str, pairs: int) -> tuple[Any, Any]:
    import zarr

    from ncca_scale.datasets import make_noisy_digits

    parts = {"train": make_noisy_digits(pairs), "test": make_noisy_digits(_TEST_PAIRS, "test")}
    with storage.explained(store):
        root = zarr.open_group(store, mode="w-")
        for part, arrays in parts.items():
            for name, values in zip(("x", "y", "labels"), arrays, strict=True):
                root.create_array(f"{part}/{name}", data=values, chunks=(2000, *values.shape[1:]))
    return parts["train"], parts["test"]


def _measure(model: Any, train: Any, test: Any) -> Figures:
    from ncca_scale.evaluation import clustering_accuracy, svm_error

    known, unknown = (x if model is None else model.transform(x) for x in (train[0], test[0]))
    return Figures(
        None if model is None else model.score(test[0], test[1]),
        clustering_accuracy(unknown, test[2], method="kmeans"),
        svm_error(known, train[2], unknown, test[2]),
    )


def _draw(url: str, models: dict[str, Any], test: Any) -> None:
    from matplotlib.figure import Figure
    from sklearn.manifold import TSNE

    x, labels = test[0][:600], test[2][:600]
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    figure.suptitle(f"Held-out rotated digits: t-SNE of the {_COMPONENTS} components")
    for axes, (name, model) in zip(figure.subplots(1, 2), models.items(), strict=True):
        points = TSNE(max_iter=400, random_state=0).fit_transform(model.transform(x))
        dots = axes.scatter(*np.transpose(points), c=labels, cmap="tab10", s=14)
        axes.set(title=name, xticks=[], yticks=[])
    figure.legend(*dots.legend_elements(), title="digit", loc="outside right center")
    with storage.create(url) as file:
        figure.savefig(file, format="png", dpi=110)
