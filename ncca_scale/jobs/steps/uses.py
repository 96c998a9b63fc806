"""Using a model: predictions, explanations, joint embeddings, matches and pair scores."""

# ruff: noqa: RUF009 (`option` returns a field)

from dataclasses import MISSING, dataclass
from typing import Any

from ncca_scale.errors import InputError
from ncca_scale.jobs.steps.base import (
    JobSettings,
    OnViews,
    Writing,
    confounds_option,
    groups_option,
    view_option,
)
from ncca_scale.runtime.options import PathText, argument, option

_ARRAY = "ends in .zarr, .npy, .nc, .parquet, .csv or .tsv"
_TABLE = "ends in .parquet, .csv or .tsv"


@dataclass(frozen=True, kw_only=True)
class Predict(Writing):
    input: PathText = argument("INPUT", "the rows of one view")
    out: PathText = option(MISSING, "OUT", _ARRAY)
    view: str | int = view_option("INPUT's view")
    target: str | int | None = option(None, "VIEW", "the view to predict (default: the other)")
    std: bool = option(False, None, "add each value's spread, in columns named NAME_std")
    confounds: str | None = confounds_option()
    groups: str | None = groups_option()

    def inputs(self) -> dict[str, str]:
        return {"The input": self.input}

    def write(self, model: Any, **where: Any) -> None:
        how = {"view": self.view, "target": self.target, "confounds": self.confounds}
        model.predict(self.input, self.std, groups=self.groups, **how, **where)


@dataclass(frozen=True, kw_only=True)
class Joint(OnViews, Writing):
    out: PathText = option(MISSING, "OUT", _ARRAY)
    groups: str | None = groups_option()

    def write(self, model: Any, **where: Any) -> None:
        how = {"confounds": self.confounds, "groups": self.groups}
        model.transform_joint(*self.for_model(model), **how, **where)


@dataclass(frozen=True, kw_only=True)
class PairScores(Joint):
    def write(self, model: Any, **where: Any) -> None:
        how = {"confounds": self.confounds, "groups": self.groups}
        model.pair_scores(*self.for_model(model), **how, **where)


@dataclass(frozen=True, kw_only=True)
class Match(Writing):
    input: PathText = argument("INPUT", "the rows that seek a partner")
    candidates: PathText = argument("CANDIDATES", "rows of the other view")
    out: PathText = option(MISSING, "OUT", _TABLE)
    k: int = option(5, "K", "matches for each row (default: 5)")
    view: str | int = view_option("INPUT's view")
    target: str | int | None = option(None, "VIEW", "the candidates' view (default: the other)")
    confounds: str | None = confounds_option()
    candidate_confounds: str | None = confounds_option("the candidates'")
    embedded: bool = option(False, None, "CANDIDATES are embeddings that transform wrote")

    @property
    def is_table(self) -> bool:
        return True

    def inputs(self) -> dict[str, str]:
        return {"The input": self.input, "The candidates": self.candidates}

    def write(self, model: Any, **where: Any) -> None:
        names = "view", "target", "confounds", "candidate_confounds", "embedded"
        how = {name: getattr(self, name) for name in names}
        model.match(self.input, self.candidates, self.k, **how, **where)


@dataclass(frozen=True, kw_only=True)
class Explain(OnViews, Writing):
    """Without pairs, it writes the training rows' loadings."""

    x: PathText | None = argument("X", "held-out rows, which add each column's importance", None)  # type: ignore[assignment]
    y: PathText | None = argument("Y", "the other view of the same rows", None)  # type: ignore[assignment]
    out: PathText = option(MISSING, "OUT", f"{_TABLE}; or in .nc, on the view's grid")
    view: str | int = view_option("the view to explain")

    @property
    def is_table(self) -> bool:
        return not self.out.lower().endswith(".nc")

    def check(self, shared: JobSettings) -> None:
        if (self.x is None) != (self.y is None):
            raise InputError("Importance needs both views of the held-out pairs (X and Y).")
        super().check(shared)

    def write(self, model: Any, **where: Any) -> None:
        from ncca_scale.embedding.labels import write_explanation

        driver = model._driver(self.view)
        paths = dict(zip(model.info_["views"], self.inputs().values(), strict=False))
        confounds, importance = self.confounds if paths else None, None
        [loadings] = model._loadings(self.view, paths.get(driver.view), confounds)
        if paths:
            views = [*self.for_model(model), None][:2]
            importance = model._importance(*views, self.view, confounds)
        write_explanation(driver, loadings, importance, **where)
