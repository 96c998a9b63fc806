"""Safetensors, read by byte range. Its library maps local files, and has no bfloat16 for NumPy."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.views.base import View
from ncca_scale.views.context import Context, Labels
from ncca_scale.views.formats.members import choose
from ncca_scale.views.formats.npy import Header, raw_view
from ncca_scale.views.limits import MAX_HEADER_BYTES
from ncca_scale.views.locations import Location, open_file
from ncca_scale.views.table import PIECE_BYTES

_DTYPES = {"BOOL": "?", "BF16": "<u2", "F16": "<f2", "F32": "<f4", "F64": "<f8"} | {
    f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)
}


def read_view(location: Location, context: Context) -> View:
    with open_file(location.url) as file:
        length = int.from_bytes(file.read(8), "little")
        if length > MAX_HEADER_BYTES:
            raise InputError(
                f"{context.name} has a header of {length:,} bytes, and the limit is "
                f"{MAX_HEADER_BYTES:,}. Save the tensor in a file of its own."
            )
        tensors = json.loads(file.read(length))
    tensors.pop("__metadata__", None)
    shapes = {key: tensor["shape"] for key, tensor in tensors.items()}
    tensor = tensors[choose(context.name, location.member, shapes)]
    if tensor["dtype"] not in _DTYPES:
        raise InputError(f"{context.name} holds {tensor['dtype']}. Save it as float16 or float32.")
    header = Header(tuple(tensor["shape"]), False, np.dtype(_DTYPES[tensor["dtype"]]))
    start, stop = tensor["data_offsets"]
    if (
        min(start, *header.shape, 0) < 0
        or stop - start != math.prod(header.shape) * header.dtype.itemsize
    ):
        raise ValueError("its offsets disagree with its shape")
    view = raw_view(location.url, context.name, 8 + length + start, header)
    if tensor["dtype"] != "BF16":
        return view
    overhead = view.read_overhead + PIECE_BYTES
    return replace(view, dtype=np.dtype("f4"), reader=_Widened(view), read_overhead=overhead)


def open_labels(location: Location, context: Context) -> Labels:
    view = read_view(location, context)
    return {context.name: view.raw(0, view.n_rows)}, None


@dataclass(frozen=True)
class _Widened:
    """A bfloat16 is the upper half of a float32."""

    halves: View

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return np.left_shift(self.halves.raw(start, stop), 16, dtype=np.uint32).view(np.float32)
