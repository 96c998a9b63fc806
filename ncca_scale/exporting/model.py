"""A view's whole way as one ONNX file: from the user's columns to their embedding."""

import json
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ncca_scale import storage
from ncca_scale._version import __version__
from ncca_scale.embedding.driver import Driver
from ncca_scale.embedding.labels import column_labels
from ncca_scale.embedding.together import evidence_of
from ncca_scale.errors import InputError, OutputExistsError, require
from ncca_scale.exporting.fragments import fragment
from ncca_scale.exporting.graph import Graph, Value
from ncca_scale.methods.pairs import Evidence
from ncca_scale.stages.chain import Chain
from ncca_scale.storage.publish import check_replaceable
from ncca_scale.views import ReadOptions, Schema
from ncca_scale.views.checks import warn_now
from ncca_scale.views.fields import Field
from ncca_scale.views.missing_values import slack_of

_PRODUCER = "ncca-scale"
_MOST_BYTES = 2**31 - 2**26  # Protocol buffers end at 2 GiB.
_TOLERANCE, _PROBES = 1e-4, 16


def check_export(out: storage.PathLike, overwrite: bool) -> None:
    require("onnx", "onnx", "Exporting a model")
    url = storage.locate(out)
    if not url.lower().endswith(".onnx"):
        raise InputError(f"An exported model is ONNX, so end {storage.redact(url)} with .onnx.")
    if os.path.isdir(url):
        raise OutputExistsError(f"{url} is a folder. Choose another path.")
    check_replaceable(url, overwrite, _is_ours)


def export(
    driver: Driver, out: storage.PathLike, options: ReadOptions, dtype: str, overwrite: bool
) -> None:
    confirm = partial(check_export, out, overwrite)
    confirm()
    chain, schema, terms = driver.chain(), driver.schema, driver.model.info.get("confounds", ())
    if chain.smoother:
        raise InputError(
            f"View {driver.view} is embedded by its neighbours among the training rows, which "
            "cannot be exported. Compact the model first: model.compact().export(...), or "
            "ncca-scale compact."
        )
    graph, names = Graph(), column_labels(driver)
    rows = _encoded(graph.input("rows", dtype, len(names)), schema, options)
    rows = reduced = fragment(chain.reducer, _lagged(rows, schema) if schema.window else rows)
    if terms:
        design = _design(graph.input("confounds", dtype, len(terms)).cast(np.float64), terms)
        rows = reduced = reduced - design @ chain.reducer.removal
    for stage in chain.stages[1:]:
        rows = fragment(stage, rows)
    # A runtime's ReLU may turn NaN into 0, and so give a row that has a gap a plausible embedding.
    rows += (reduced.row_sums() * 0).cast(np.float32)
    graph.output("embedding", rows, count := driver.model.info["n_components"])
    graph.output("query_vectors", _query_vectors(rows, evidence_of(driver.model)), count + 2)
    if graph.n_bytes > _MOST_BYTES:
        raise InputError(
            "The model is larger than the 2 GiB of an ONNX file. Fit it with less pca."
        )
    if dtype == "float32":
        _check_rounding(driver, chain)
    content = graph.serialized(
        _metadata(driver, names),
        producer_name=_PRODUCER,
        producer_version=__version__,
    )
    storage.prepare_output(url := storage.locate(out))
    with storage.create(url, confirm) as file:
        file.write(content)


def _encoded(rows: Value, schema: Schema, options: ReadOptions) -> Value:
    if schema.empty:
        rows = rows.columns(np.flatnonzero(~np.isnan(schema.put_back(np.zeros(schema.width)))))
    for code in options.missing_values or ():
        rows = rows.replaced_where(
            (rows - code).op("Abs").condition("LessOrEqual", slack_of(code)), np.nan
        )
    if options.missing != "impute" or schema.imputer is None:
        return rows
    if schema.imputer.factors.any():
        raise InputError(
            "The model fills gaps by solving a system for each row, which cannot be exported. To "
            'export it for complete rows, first call set_params(missing="drop"), or pass '
            "--missing drop: a row that has a gap then gives NaN."
        )
    return rows.replaced_where(rows.condition("IsNaN"), schema.imputer.mean)


def _lagged(rows: Value, schema: Schema) -> Value:
    """As `lags._read`. The rows of one call are one segment, but for those that have gaps."""
    graph, count = rows.graph, rows.op("Shape", dtype=np.int64).indexed("Gather", 0)
    gaps = rows.row_sums() * 0
    segments = gaps.condition("IsNaN").cast(np.int64).indexed("CumSum", 0)
    segments = segments * 2 - gaps.condition("IsNaN").cast(np.int64)
    numbers = graph.constant(0, np.int64).op("Range", count, 1).indexed("Unsqueeze", [1])
    numbers += schema.offsets
    inside = numbers.op("Clip", 0, count - 1)
    is_own = segments.indexed("Reshape", [-1]).op("Gather", inside).condition("Equal", segments)
    is_absent = is_own.op("And", inside.condition("Equal", numbers)).op("Not")
    earliest = numbers.replaced_where(is_absent, count).op("ReduceMin", axes=[1])
    latest = numbers.replaced_where(is_absent, -1).op("ReduceMax", axes=[1])
    padding = np.zeros(schema.width) if schema.padding is None else schema.padding
    padded = rows.op("Concat", padding[None], axis=0)
    windows = padded.op("Gather", numbers.op("Min", latest).op("Max", earliest))
    return windows.indexed("Reshape", [-1, schema.width * len(schema.offsets)]) + gaps


def _design(confounds: Value, terms: Sequence[Mapping[str, Any]]) -> Value:
    """As `Confounds.design`. A category comes as the number of its level, or -1 if it is new."""
    parts = []
    for at, term in enumerate(terms):
        values = confounds.columns([at])
        if "knots" in term:
            floors = [-np.inf, *[0] * (len(term["knots"]) - 1)]
            own = ((values - term["knots"]) / term["scale"]).op("Max", floors) - term["centre"]
        else:
            count = len(term["levels"])
            own = (values - range(count)).op("Abs").condition("Less", 0.5).cast(np.float64)
            own = (own - term["centre"]) * own.row_sums()
        parts.append(own + values * 0)  # NaN stays NaN.
    return parts[0].op("Concat", *parts[1:], axis=1)


def _query_vectors(f: Value, evidence: Evidence) -> Value:
    """`Evidence.query_vectors`, as an affine map of the embedding and of its squares."""
    count = len(evidence.correlations)
    [origin], axes = evidence.query_vectors(np.zeros((1, count))), evidence.queries(np.eye(count))
    vectors = f @ np.pad(axes, ((0, 0), (0, 2)))
    squares = (f * f).row_sums() - (vectors * vectors).row_sums()
    return vectors + origin + squares * np.r_[np.zeros(count + 1), 0.5]


def _check_rounding(driver: Driver, chain: Chain) -> None:
    """float32 cannot hold a column, or a confound, that varies little beside its mean."""
    reducer, rng = chain.reducer, np.random.default_rng(0)

    def rounding(sizes: Any) -> np.ndarray:
        return np.asarray(rng.uniform(-1, 1, (_PROBES, len(sizes))) * sizes * 2.0**-24)

    # After a logarithm, a value's relative error is an absolute one.
    sizes = np.abs(reducer.mean).clip(min=reducer.normalizer.method is not None)
    moves = rounding(sizes)
    if reducer.cosine:  # A row's length does not count.
        moves -= np.outer(moves @ reducer.mean, reducer.mean)
    moves = moves @ reducer.projection
    if terms := driver.model.info.get("confounds"):
        sizes = [
            np.abs(t["knots"]) / t["scale"] if "knots" in t else 0 * np.array(t["centre"])
            for t in terms
        ]
        moves += rounding(np.concatenate(sizes)) @ reducer.removal
    rows = driver.model.arrays.read(f"{driver.view}/reference")[:_PROBES].astype(np.float64)
    error = np.abs(chain.embed(rows + moves[: len(rows)]) - chain.embed(rows)).max()
    if error > _TOLERANCE:
        warn_now(
            f"Rounding the rows of view {driver.view} to float32 moves their embedding by about "
            f'{error:.0e}. Unless they are float32 already, export with dtype="float64" (--dtype).'
        )


def _metadata(driver: Driver, names: Sequence[str]) -> dict[str, str]:
    info, schema = driver.model.info, driver.schema
    terms = [
        {key: term[key] for key in ("name", "levels") if key in term}
        for term in info.get("confounds", ())
    ]
    fields = [
        {"name": each.name, "sizes": each.sizes, "coordinates": _axes(each)}
        for each in schema.fields
    ]
    lists = {"columns": names, "fields": fields, "lags": schema.offsets, "confounds": terms}
    texts = {key: json.dumps(value, ensure_ascii=False) for key, value in lists.items()}
    return texts | {"model": info["id"], "view": driver.view}


def _axes(field: Field) -> dict[str, list[Any]]:
    own = {name: each.values for name, each in field.coordinates.items() if name in field.sizes}
    return {k: (v.astype(str) if v.dtype.kind in "mM" else v).tolist() for k, v in own.items()}


def _is_ours(url: str) -> bool:
    return _PRODUCER.encode() in storage.read_bytes(url, 0, 32)
