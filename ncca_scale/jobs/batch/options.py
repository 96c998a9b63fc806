"""What a run over an inbox can be told: each field is a flag of ``embed`` and a job file's key."""

# ruff: noqa: RUF009 (`option` returns a field)

import math
from dataclasses import MISSING, dataclass
from typing import Literal

from ncca_scale.errors import InputError
from ncca_scale.runtime.options import PathText, option


@dataclass(frozen=True)
class InboxOptions:
    inbox: PathText = option(MISSING, "IN", "a folder of batches, or a growing zarr array")
    outbox: PathText = option(MISSING, "OUT", "gets the embeddings and ledger.json")
    view: str | int = option("x", "VIEW", "the batches' view: its name or number (default: x)")
    output_format: Literal["zarr", "npy", "parquet", "csv", "tsv"] = option(
        "zarr", None, "of the embeddings (default: zarr)", flag="format"
    )
    pattern: str = option("*", "GLOB", "take only the inputs whose path matches")
    member: str | None = option(None, "NAME", "the array to read inside each container")
    max_drift: float | None = option(None, "D", "hold back batches that drift more than this")
    settle: float = option(2.0, "SECONDS", "how long a batch must have been the same (default: 2)")
    allow_fill: bool = option(False, None, "take absent zarr chunks and closing fill rows for data")
    redo_changed: bool = option(False, None, "embed changed inputs again, under new names")
    accept_model: bool = option(False, None, "go on with a different, unaligned model")
    ignore_known: bool = option(False, None, "exit with 0 if earlier runs reported every problem")
    max_busy: float = option(
        3600.0, "SECONDS", "fail if another run has OUT and is stuck for this long (default: 3600)"
    )
    metrics: PathText | None = option(None, "FILE", "write the run's figures as Prometheus text")

    def __post_init__(self) -> None:
        if self.max_drift is not None and not self.max_drift > 0:
            raise InputError("max_drift must be above 0 (1 is like the training rows).")
        if not 0 <= self.settle < math.inf:
            raise InputError(f"settle must be 0 or more seconds, not {self.settle}.")
        if not self.max_busy > 0:
            raise InputError(f"max_busy must be above 0 seconds, not {self.max_busy}.")

    def drift_reason(self, drift: float) -> str | None:
        if self.max_drift is None or drift <= self.max_drift:
            return None
        return (
            f"its drift is {drift:.3g}, above the limit of {self.max_drift:g}. Check the data; "
            "then refit, or raise --max-drift to publish it."
        )
