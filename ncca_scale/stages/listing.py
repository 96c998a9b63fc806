"""Chains in a model: ``info["chains"]`` lists each view's stages, and names their arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ncca_scale.model import Model
from ncca_scale.stages.base import Stage
from ncca_scale.stages.chain import Chain, Rotation
from ncca_scale.stages.features import Fourier, Identity, Linear, Nystrom, Projection
from ncca_scale.stages.migration import Entry, inferred_entries
from ncca_scale.stages.network import Network
from ncca_scale.stages.normalize import Normalizer
from ncca_scale.stages.reducer import Float32Reducer, Reducer
from ncca_scale.stages.smoother import Smoother, Smoothing

_KINDS: dict[str, type[Stage]] = {
    stage.kind: stage
    for stage in (
        *(Normalizer, Reducer, Float32Reducer, Rotation),
        *(Linear, Projection, Identity, Nystrom, Fourier, Network, Smoother),
    )
}


def chain_of(model: Model, view: str) -> Chain:
    """Return a view's chain. The settings for new rows are the model's, which may have changed."""

    def restore() -> Chain:
        stages = [_restored(model, entry) for entry in entries_of(model, view)]
        if isinstance(stages[-2], Smoother):
            smoothing = Smoothing.of(model.info["settings"], [*model.info["views"]].index(view))
            stages[-2] = replace(stages[-2], smoothing=smoothing)
        return Chain(tuple(stages))

    return model.once(f"chain/{view}", restore)


def entries_of(model: Model, view: str) -> list[Entry]:
    return model.info["chains"][view] if "chains" in model.info else inferred_entries(model, view)


def listed(chains: Mapping[str, Chain]) -> tuple[dict[str, list[Entry]], dict[str, Any]]:
    """Return a model's ``chains``, and the arrays that they name."""
    contents: dict[str, Any] = {}

    def entry(stage: Stage, prefix: str) -> Entry:
        prefix = "" if isinstance(stage, Rotation) else prefix + stage.prefix
        contents.update({prefix + name: array for name, array in stage.arrays.items()})
        parts = {name: part for name, part in vars(stage).items() if isinstance(part, Stage)}
        return {
            "kind": stage.kind,
            "arrays": {name: prefix + name for name in stage.arrays},
            "settings": stage.settings,
            "parts": {name: entry(part, prefix) for name, part in parts.items()},
        }

    entries = {v: [entry(stage, f"{v}/") for stage in chain.stages] for v, chain in chains.items()}
    return entries, contents


def array_names(entries: Iterable[Entry]) -> set[str]:
    return {
        name
        for entry in entries
        for name in (*entry["arrays"].values(), *array_names(entry["parts"].values()))
    }


def _restored(model: Model, entry: Entry) -> Stage:
    parts = {name: _restored(model, part) for name, part in entry["parts"].items()}
    return _KINDS[entry["kind"]].restored(
        model.arrays, entry["arrays"], **entry["settings"], **parts
    )
