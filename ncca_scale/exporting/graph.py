"""Building an ONNX graph, one operator at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncca_scale.errors import require

_OPSET, _IR_VERSION = 17, 8  # Those of ONNX 1.12, which old runtimes read too.


@dataclass(frozen=True)
class Value:
    """A tensor of a graph. Arithmetic adds operators, and numbers become constants of its type."""

    graph: "Graph"
    name: str
    dtype: np.dtype

    def op(self, kind: str, *others: Any, dtype: Any = None, **attributes: Any) -> "Value":
        inputs = [o if isinstance(o, Value) else self.graph.constant(o, self.dtype) for o in others]
        return self.graph.node(kind, [self, *inputs], dtype or self.dtype, **attributes)

    def __add__(self, other: Any) -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.op("Sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self.op("Div", other)

    def __matmul__(self, other: Any) -> "Value":
        return self.op("MatMul", other)

    def cast(self, dtype: Any) -> "Value":
        if self.dtype == dtype:
            return self
        return self.op("Cast", dtype=dtype, to=self.graph.type_of(dtype))

    def indexed(self, kind: str, indices: Any, **attributes: Any) -> "Value":
        """For an operator whose second input is whole numbers: axes, a shape or positions."""
        return self.op(kind, self.graph.constant(indices, np.int64), **attributes)

    def columns(self, positions: Any) -> "Value":
        return self.indexed("Gather", positions, axis=1)

    def row_sums(self) -> "Value":
        return self.indexed("ReduceSum", [1])

    def condition(self, kind: str, *others: Any) -> "Value":
        return self.op(kind, *others, dtype=np.bool_)

    def replaced_where(self, condition: "Value", other: Any) -> "Value":
        """Return ``other`` where the condition holds."""
        other = other if isinstance(other, Value) else self.graph.constant(other, self.dtype)
        return self.graph.node("Where", [condition, other, self], self.dtype)


class Graph:
    def __init__(self) -> None:
        self._onnx = require("onnx", "onnx", "Exporting a model")
        self._inputs, self._nodes, self._constants = list[Any](), list[Any](), list[Any]()
        self._outputs, self.n_bytes = list[Any](), 0

    def type_of(self, dtype: Any) -> int:
        return int(self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def input(self, name: str, dtype: Any, width: int) -> Value:
        self._inputs.append(self._table(name, dtype, width))
        return Value(self, name, np.dtype(dtype))

    def output(self, name: str, value: Value, width: int) -> None:
        self._nodes.append(self._onnx.helper.make_node("Identity", [value.name], [name]))
        self._outputs.append(self._table(name, value.dtype, width))

    def constant(self, values: Any, dtype: Any) -> Value:
        array, name = np.asarray(values, dtype), f"constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(array, name))
        self.n_bytes += array.nbytes
        return Value(self, name, array.dtype)

    def node(self, kind: str, inputs: list[Value], dtype: Any, **attributes: Any) -> Value:
        name, names = f"{kind}_{len(self._nodes)}", [each.name for each in inputs]
        self._nodes.append(self._onnx.helper.make_node(kind, names, [name], **attributes))
        return Value(self, name, np.dtype(dtype))

    def serialized(self, metadata: dict[str, str], **producer: str) -> bytes:
        helper = self._onnx.helper
        model = helper.make_model(
            helper.make_graph(self._nodes, "embed", self._inputs, self._outputs, self._constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            **producer,
        )
        helper.set_model_props(model, metadata)
        return bytes(model.SerializeToString())

    def _table(self, name: str, dtype: Any, width: int) -> Any:
        return self._onnx.helper.make_tensor_value_info(name, self.type_of(dtype), ["n", width])
