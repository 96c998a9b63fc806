"""Confounds as a design matrix that goes beside a view's rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ncca_scale.errors import InputError
from ncca_scale.runtime.job import Job
from ncca_scale.views.base import View
from ncca_scale.views.checks import listed, warn_now
from ncca_scale.views.labels import read_columns
from ncca_scale.views.options import DETECT, ReadOptions
from ncca_scale.views.sources import memory_view, open_view
from ncca_scale.views.staging import as_texts
from ncca_scale.views.table import Rows, as_csr

_MOST_COLUMNS = 1000
FEW_VALUES = 12  # A number with no more may be a batch's code, so each value has its own effect.
_KNOTS, _ROWS_FOR_A_KNOT = 5, 100
_UNNAMED = "confounds"

Term = dict[str, Any]
Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Confounds:
    """JSON values. A term has a ``name``, and ``levels`` or the ``knots`` of a broken line.

    Its columns of the design have the training rows' ``centre`` taken off.
    """

    terms: Sequence[Term]

    @classmethod
    def learned(cls, columns: Columns, *others: Columns) -> "Confounds":
        """The ``others`` are those of further rows, whose levels get a column too."""
        found = cls([_term(k, v, [each[k] for each in others]) for k, v in columns.items()])
        n_rows = len(next(iter(columns.values())))
        if found.width > (most := min(_MOST_COLUMNS, n_rows // 2)):
            raise InputError(
                f"The confounds {listed(found.names)} make {found.width:,} columns, one for each "
                f"level, and {n_rows:,} rows allow {most:,}. Check that none is an id."
            )
        return found

    @property
    def names(self) -> list[str]:
        return [term["name"] for term in self.terms]

    @property
    def width(self) -> int:
        return sum(len(term["centre"]) for term in self.terms)

    @property
    def are_named(self) -> bool:
        """Whether new rows may bring them as columns of their own."""
        return not any(name.startswith(_UNNAMED) for name in self.names)

    def with_knot(self, name: str, knot: float, values: np.ndarray) -> "Confounds":
        """``values`` are that confound's, in the training rows."""
        return Confounds(
            [
                _centred(term | {"knots": sorted({*term["knots"], knot})}, values)
                if term["name"] == name
                else term
                for term in self.terms
            ]
        )

    def of_new_rows(
        self,
        confounds: Any,
        sources: Sequence[Any],
        views: Sequence[View],
        options: ReadOptions,
        job: Job | None,
    ) -> View:
        """Return the design of paired views: from ``confounds``, or from their own columns."""
        read = partial(read_columns, what=_UNNAMED, sources=sources, views=views, options=options)
        if confounds is not None:
            return self.design(read(confounds, warn=job.warn if job else warn_now), job)
        fix = f"The model removes confounds, so give those of {views[0].name} too (confounds=)."
        if not self.are_named:
            raise InputError(fix)
        try:
            return self.design(read(self.names), job)
        except InputError as error:
            raise InputError(f"{fix} {error}") from None

    def design(self, columns: Columns, job: Job | None) -> View:
        if columns.keys() >= {*self.names}:
            columns = {name: columns[name] for name in self.names}
        elif len(columns) != len(self.terms) or (self.are_named and columns.keys() & {*self.names}):
            raise InputError(
                f"The model's confounds are {listed(self.names, 20)}, and those given are "
                f"{listed([*columns], 20)}. Give the same ones."
            )
        code = partial(_codes, job.warn if job else warn_now)
        codes = np.column_stack([*map(code, self.terms, columns.values())])
        name = "the confounds"
        view = open_view(codes, name, job, DETECT) if job else memory_view(codes, name)
        return replace(view, n_columns=self.width, reader=partial(_expanded, self.terms, view))


def with_confounds(view: View) -> View:
    """Return the rows followed by their design, which is how a model takes them."""
    if (design := view.confounds) is None:
        return view
    n_columns = view.n_columns + design.n_columns
    return replace(
        view,
        n_columns=n_columns,
        dtype=np.promote_types(view.dtype, np.float32),
        reader=partial(_beside, view, design),
        density=view.density and (view.density * view.n_columns + design.n_columns) / n_columns,
        columns=None,
        confounds=None,
    )


def _term(name: str, values: np.ndarray, others: Sequence[np.ndarray]) -> Term:
    distinct, codes = np.unique(np.concatenate([values, *others]), return_inverse=True)
    if values.dtype.kind not in "biuf":
        counts = np.bincount(codes[: len(values)], minlength=len(distinct))
        return {
            "name": name,
            "levels": distinct.tolist(),
            "centre": (counts / len(values)).tolist(),
        }
    values, knots = values.astype(np.float64), distinct[: max(1, len(distinct) - 1)].astype(float)
    if len(distinct) > FEW_VALUES:
        count = int(np.clip(len(values) // _ROWS_FOR_A_KNOT, 1, _KNOTS))
        knots = np.unique(np.quantile(values, np.arange(count) / count))
    return _centred(
        {"name": name, "knots": knots.tolist(), "scale": float(values.std() or 1)}, values
    )


def _centred(term: Term, values: np.ndarray) -> Term:
    return term | {"centre": _hinges(term, values).mean(axis=0).tolist()}


def _hinges(term: Term, values: np.ndarray) -> np.ndarray:
    columns = (values[:, None] - term["knots"]) / term["scale"]
    columns[:, 1:] = columns[:, 1:].clip(min=0)
    return np.asarray(columns)


def _codes(warn: Callable[[str], None], term: Term, values: np.ndarray) -> np.ndarray:
    if "knots" in term:
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"The confound {term['name']!r} was a number in the fit, and is now text, such as "
                f"{listed([values[0]])}. Give numbers, or fit with it as text."
            )
        return values.astype(np.float64)
    distinct, inverse = np.unique(values, return_inverse=True)
    known, texts = (
        {level: at for at, level in enumerate(term["levels"])},
        as_texts(distinct.tolist()),
    )
    if unseen := [text for text in texts if text not in known]:
        warn(
            f"The confound {term['name']!r} has levels that the fit did not see: {listed(unseen)}. "
            "Their effect is unknown, and stays in the result. Fit again with some of those rows."
        )
    return np.array([known.get(text, -1) for text in texts], np.float64)[inverse]


def _expanded(terms: Sequence[Term], codes: View, start: int, stop: int) -> np.ndarray:
    parts = []
    for term, values in zip(terms, codes.read(start, stop).T, strict=True):
        if "knots" in term:
            parts.append(_hinges(term, values) - term["centre"])
        else:
            indicators = values[:, None] == np.arange(len(term["levels"]))
            parts.append((indicators - np.array(term["centre"])) * (values[:, None] >= 0))
    return np.hstack(parts)


def _beside(view: View, design: View, start: int, stop: int) -> Rows:
    return followed_by(view.read(start, stop), design.read(start, stop))


def followed_by(rows: Rows, design: np.ndarray) -> Rows:
    design = design.astype(np.promote_types(rows.dtype, np.float32))
    if isinstance(rows, np.ndarray):
        return np.hstack([rows, design])
    import scipy.sparse

    return scipy.sparse.hstack([rows, as_csr(design)], format="csr")
