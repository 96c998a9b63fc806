"""Making a new model from a fitted one."""

# ruff: noqa: RUF009 (`option` returns a field)

from dataclasses import MISSING, dataclass
from typing import Any

from ncca_scale import storage
from ncca_scale.errors import OutputExistsError
from ncca_scale.jobs.steps.base import JobSettings, OnViews, groups_option
from ncca_scale.model import check_destination
from ncca_scale.runtime.options import PathText, argument, option


@dataclass(frozen=True, kw_only=True)
class Update(OnViews):
    out: PathText = option(MISSING, "NEW", "the new model's folder")
    resolve: bool | None = option(None, None, "solve for all pairs again (default: when it is due)")
    groups: str | None = groups_option()

    def check(self, shared: JobSettings) -> None:
        super().check(shared)
        check_destination(self.out, shared.overwrite)

    def run(self, shared: JobSettings) -> dict[str, Any]:
        with shared.scratch_for(self.out) as work_dir:
            model = shared.load(work_dir)
            before, how = (
                model.info_["n_rows"],
                {"confounds": self.confounds, "groups": self.groups, "resolve": self.resolve},
            )
            model.update(*self.for_model(model), **how, out=self.out, overwrite=shared.overwrite)
        added = model.info_["n_rows"] - before
        last = model.info_["updates"][-1] if added else {}
        return {
            "model": storage.redact(self.out),
            "n_rows": model.info_["n_rows"],
            "added": added,
            "how": last.get("how"),
            "correlation": last.get("correlation"),
        }


@dataclass(frozen=True, kw_only=True)
class Compact(OnViews):
    x: PathText | None = argument("X", "held-out rows, on which to measure the loss", None)  # type: ignore[assignment]
    y: PathText | None = argument("Y", "the other view of the same rows", None)  # type: ignore[assignment]
    out: PathText = option(MISSING, "SMALL", "the small model's folder")
    hidden: int | None = option(None, "UNITS", "of each of the network's two layers")

    def check(self, shared: JobSettings) -> None:
        super().check(shared)
        if storage.resolved(storage.locate(self.out)) == storage.resolved(
            storage.locate(shared.model)
        ):
            raise OutputExistsError(
                "A small model cannot replace the full one. Choose another path."
            )
        check_destination(self.out, shared.overwrite)

    def run(self, shared: JobSettings) -> dict[str, Any]:
        with shared.scratch_for(self.out) as work_dir:
            model = shared.load(work_dir)
            small = model.compact(
                *(self.for_model(model) if self.x else ()),
                confounds=self.confounds,
                hidden=self.hidden and (self.hidden,) * 2,
                out=self.out,
                overwrite=shared.overwrite,
            )
            del model  # Its copy for the workers is in the work folder.
        record = small.info_["compacted"]
        names = "bytes", "full_bytes", "agreement", "kept", "correlations", "full_correlations"
        return {"model": storage.redact(self.out)} | {name: record.get(name) for name in names}
