"""Each kind of stage as ONNX operators, in the precision that the stage itself uses."""

from functools import singledispatch

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.exporting.graph import Value
from ncca_scale.stages.base import Stage
from ncca_scale.stages.chain import Rotation
from ncca_scale.stages.features import Fourier, Identity, Linear, Nystrom, Projection
from ncca_scale.stages.network import Network
from ncca_scale.stages.normalize import ROW_TOTAL, Normalizer
from ncca_scale.stages.reducer import Float32Reducer, Reducer


@singledispatch
def fragment(stage: Stage, rows: Value) -> Value:
    raise InputError(
        f"A stage of the kind {stage.kind!r} cannot be exported. Export the model's compact copy."
    )


@fragment.register
def _normalize(stage: Normalizer, rows: Value) -> Value:
    if stage.method is None:
        return rows
    rows = rows.replaced_where(rows.condition("Less", 0), np.nan)  # A graph cannot refuse them.
    if stage.method == "clr":
        logs = (rows + 1).op("Log")
        return logs - logs.op("ReduceMean", axes=[1])
    if stage.idf is not None:
        return _unit_length(rows * stage.idf)
    return (rows * ROW_TOTAL / _or_one(rows.row_sums()) + 1).op("Log")


@fragment.register
def _reduce(stage: Reducer, rows: Value) -> Value:
    """The caller takes off the confounds."""
    if isinstance(stage, Float32Reducer) and stage.is_plain:
        return (rows - stage.mean).cast(np.float32) @ stage.projection
    rows = fragment(stage.normalizer, rows.cast(np.float64))
    return ((_unit_length(rows) if stage.cosine else rows) - stage.mean) @ stage.projection


@fragment.register
def _linear(stage: Linear, rows: Value) -> Value:
    return rows.cast(np.float64) @ stage.weights


@fragment.register
def _projection(stage: Projection, rows: Value) -> Value:
    return (fragment(stage.features, rows).cast(np.float64) - stage.mean) @ stage.directions


@fragment.register
def _identity(stage: Identity, rows: Value) -> Value:
    return rows


@fragment.register
def _fourier(stage: Fourier, rows: Value) -> Value:
    # onnxruntime has long had a sine in double precision, and no cosine.
    angles = rows.cast(np.float64) @ stage.frequencies + (stage.phases + np.pi / 2)
    return angles.op("Sin") * np.sqrt(2 / len(stage.phases))


@fragment.register
def _nystrom(stage: Nystrom, rows: Value) -> Value:
    rows, landmarks = rows.cast(np.float64), stage.landmarks
    rows = rows if stage.metric is None else rows @ stage.metric
    squares = rows @ (-2 * landmarks.T) + np.square(landmarks).sum(axis=1)
    squares = (squares + (rows * rows).row_sums()).op("Max", 0) / max(
        stage.bandwidth[0], 1e-100
    ) ** 2
    if not stage.matern:
        return (squares * -0.5).op("Exp")
    distances = (squares * 3).op("Sqrt")
    return distances.op("Neg").op("Exp") * (distances + 1)


@fragment.register
def _network(stage: Network, rows: Value) -> Value:
    rows = rows.cast(np.float32)
    for depth, (weights, bias) in enumerate(stage.layers):
        rows = (rows.op("Relu") if depth else rows) @ weights + bias
    return rows


@fragment.register
def _rotate(stage: Rotation, rows: Value) -> Value:
    return (rows @ stage.rotation).cast(np.float32)


def _unit_length(rows: Value) -> Value:
    return rows / _or_one((rows * rows).row_sums()).op("Sqrt")


def _or_one(sums: Value) -> Value:
    return sums.replaced_where(sums.condition("LessOrEqual", 0), 1)
