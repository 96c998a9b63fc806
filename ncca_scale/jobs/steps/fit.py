"""Fitting a model, with given settings or with tuned ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from inspect import signature
from typing import Any, Self

import ncca_scale
from ncca_scale import storage
from ncca_scale.errors import InputError
from ncca_scale.jobs.checks import check_inputs
from ncca_scale.jobs.estimators import configured, method_class
from ncca_scale.jobs.steps.base import JobSettings, OnViews
from ncca_scale.model import check_destination
from ncca_scale.runtime.options import PathText
from ncca_scale.views import ReadOptions


@dataclass(frozen=True, kw_only=True)
class Fit(OnViews):
    method: str = field(default="ncca", metadata={"table": "method"})
    settings: Mapping[str, Any] = field(default_factory=dict, metadata={"table": "method"})
    unpaired_x: PathText | None = None
    unpaired_y: PathText | None = None
    align_to: PathText | None = None
    groups: str | None = None
    names: tuple[str, ...] = ()

    writes_model = True

    @classmethod
    def declared(cls, document: Any, where: str, table: dict[str, Any]) -> Self | None:
        """The views stand in [inputs], and the estimator's name and settings in [method]."""
        keys, reading = document.take("inputs") | table, [each.name for each in fields(ReadOptions)]
        fit = document.read(cls, f"{where} with [inputs]", keys, near=reading)
        method = document.take("method")
        if "column_weights" in method:
            method["column_weights"] = document.with_files(method["column_weights"])
        settings = {key: _setting(value) for key, value in method.items()}
        fit = replace(fit or cls(x="", y=""), method=str(settings.pop("name", "ncca")))
        if together := fit._refusal(settings):
            # One at a time too, so that each wrong setting is named.
            each = [fit._refusal({key: value}) for key, value in settings.items()]
            document.problems += filter(None, dict.fromkeys([*each, together]))
        return replace(fit, settings=settings)

    def warm_up(self, shared: JobSettings) -> object:
        return self.estimator()

    def check(self, shared: JobSettings) -> None:
        paths = {n: path for n, path in self._extras().items() if n not in ("groups", "confounds")}
        check_inputs(self.inputs() | paths)
        if self.names and len({*self.names}) != 2 + len(self.more):
            raise InputError(f"Give each of the {2 + len(self.more)} views a name of its own.")
        check_destination(shared.model, shared.overwrite)

    def estimator(self) -> Any:
        """Return the unfitted estimator. This imports scikit-learn."""
        estimator = configured(self._class(), self.settings)
        for name in self._extras().keys() - signature(estimator.fit).parameters.keys():
            raise InputError(f"{type(estimator).__name__} does not take {name}; NCCA does.")
        return estimator

    def run(self, shared: JobSettings) -> dict[str, Any]:
        estimator = self.estimator()
        with shared.scratch_for(shared.model) as work_dir:
            estimator.set_params(work_dir=work_dir, read_options=shared.read_options)
            estimator.fit(
                *self._views(), out=shared.model, overwrite=shared.overwrite, **self._extras()
            )
        return {"model": storage.redact(shared.model), **self._summary(estimator)}

    def _refusal(self, settings: dict[str, Any]) -> str | None:
        try:
            replace(self, settings=settings).estimator()
        except InputError as error:
            return f"[method]: {error}"
        return None

    def _class(self) -> Any:
        if self._is_multiview and self.method not in ("ncca", "multincca"):
            raise InputError(f"{self.method} takes two views without names. Use ncca for more.")
        return method_class("multincca" if self._is_multiview else self.method)

    @property
    def _is_multiview(self) -> bool:
        return bool(self.more or self.names) or self.method == "multincca"

    def _views(self) -> list[Any]:
        paths = [self.x, self.y, *self.more]
        if self.names:
            return [dict(zip(self.names, paths, strict=True))]
        return [paths] if self._is_multiview else paths

    def _extras(self) -> dict[str, str]:
        names = ("unpaired_x", "unpaired_y", "align_to", "groups", "confounds")
        return {name: path for name in names if (path := getattr(self, name)) is not None}

    def _summary(self, fitted: Any) -> dict[str, Any]:
        names = (
            "summary",
            "held_out",
            "n_rows",
            "singular_values",
            "n_significant",
            "recall",
            "residual",
        )
        return {name: fitted.info_[name] for name in names if name in fitted.info_}


class Tune(Fit):
    def _class(self) -> Any:
        if self.method not in ("ncca", "multincca"):
            raise InputError(f"Tuning chooses the method itself. Leave out the name {self.method}.")
        return ncca_scale.MultiNCCACV if self._is_multiview else ncca_scale.NCCACV

    def _summary(self, fitted: Any) -> dict[str, Any]:
        chosen = {name: fitted.info_["tuning"][name] for name in ("winner", "margin", "families")}
        chosen["untried"] = "; ".join(fitted.info_["tuning"]["untried"]) or None
        names = "best_params", "best_score", "cv_results"
        found = {name: getattr(fitted, f"{name}_") for name in names}
        verdict = {name: fitted.info_.get(name) for name in ("summary", "held_out")}
        return {**verdict, **chosen, **found}


def _setting(value: Any) -> Any:
    """TOML has neither tuples nor None."""
    if isinstance(value, list):
        return tuple(map(_setting, value))
    if isinstance(value, dict):
        return {name: _setting(each) for name, each in value.items()}
    return None if value == "none" else value
