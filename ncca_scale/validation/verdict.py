"""What a model says of itself: its summary, its record of held-out pairs, and their warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ncca_scale.folds.split import SCORED_ROWS, Split
from ncca_scale.methods import inference
from ncca_scale.methods.inference import LEVEL, Dependence, Repeats, Scored, SelectionBias
from ncca_scale.validation.cross_fitting import FEWEST_CLUSTERS, CrossFit

_DEVIATIONS, _LEAST_LEAD = 3, 0.03
_FIGURES = "correlation", "low", "high", "p_value"
_CLUSTERS = {"rows": "pairs", "copies": "distinct pairs", "groups": "groups"}
_REMEDIES = {
    "groups": "To ask what the views share within groups, give the groups as confounds.",
    "runs": "Use a longer series, or give a trend or season as confounds. If the rows are "
    "independent and only sorted, shuffle them, or say so with groups=np.arange(n).",
}


def verdict(
    cross: CrossFit, split: Split, bias: SelectionBias, rotation: np.ndarray | None
) -> dict[str, Any]:
    """Return ``summary``, ``held_out`` and ``n_significant``, for a model's info.

    The folds' components have the model's signs before its ``rotation``, if it is aligned.
    """
    dependence = Dependence(split.clusters, split.kind == "runs")
    repeats = cross.repeats if rotation is None else _projected(cross.repeats, rotation)
    own, added = (f(repeats, dependence) for f in (inference.estimated, inference.beyond_earlier))
    rows = inference.rows_of(repeats[0])
    count = inference.effective_count(split.clusters(rows))
    correlations, p_values = own.corrected(bias), inference.adjusted(added.p_values(bias))
    if rotation is not None:  # A rotation spreads one real component over several.
        before = inference.adjusted(
            inference.beyond_earlier(cross.repeats, dependence).p_values(bias)
        )
        p_values = np.maximum(p_values, np.sort(before)[np.argsort(np.argsort(p_values))])
    figures = correlations, *own.interval(cross.trained_on / split.n_rows, bias), p_values
    summary: dict[str, Any] = {k: v.tolist() for k, v in zip(_FIGURES, figures, strict=True)}
    summary["unsupported"] = _too_few(split.kind, count)
    if summary["unsupported"]:
        summary |= {name: [None] * len(correlations) for name in _FIGURES[1:]}
    total = np.mean([inference.agreement_of(folds, split.clusters).total for folds in repeats])
    held = {
        "correlations": correlations.tolist(),
        "total": float(total - bias.optimism),
        **_beside_linear(cross, split, max(float(total), added.chance(bias))),
        "chance": 1.0 if summary["unsupported"] else added.chance(bias),
        "n_rows": len(rows),
        "trained_on": cross.trained_on,
        "split": split.kind,
        "folds": [*map(len, repeats)],
        "clusters": round(count, 1),
        "gap": split.gap,
    }
    if rotation is not None:
        held["unrotated"] = inference.estimated(cross.repeats, dependence).corrected(bias).tolist()
    n_significant = 0 if summary["unsupported"] else int((p_values < LEVEL).sum())
    return {"summary": summary, "held_out": held, "n_significant": n_significant}


def unrelated_views(cross: CrossFit, split: Split) -> list[int]:
    """Return the views that agree with the others' mean on no component."""

    def is_unrelated(at: int) -> bool:
        repeats = [
            [
                Scored(f.rows, [f.embeddings[at], np.delete(f.embeddings, at, 0).mean(0)])
                for f in folds
            ]
            for folds in cross.repeats
        ]
        found = inference.beyond_earlier(repeats, Dependence(split.clusters, split.kind == "runs"))
        return bool(inference.adjusted(found.p_values(SelectionBias())).min() >= LEVEL)

    count = len(cross.repeats[0][0].embeddings)
    return [*filter(is_unrelated, range(count))] if count > 2 else []


def no_verdict(n_components: int, reason: str) -> dict[str, Any]:
    figures = {name: [None] * n_components for name in _FIGURES}
    return {"summary": figures | {"unsupported": reason}, "n_significant": 0}


def with_signs_of(repeats: Repeats, rows: np.ndarray, embeddings: Sequence[np.ndarray]) -> Repeats:
    """Give each fold the signs of these embeddings of the ascending ``rows``."""

    def signed(fold: Scored) -> Scored:
        places = np.searchsorted(rows, fold.rows)
        views = zip(fold.embeddings, embeddings, strict=True)
        products = sum((own * model[places]).sum(axis=0) for own, model in views)
        signs = np.where(products < 0, -1, 1)
        return replace(fold, embeddings=[each * signs for each in fold.embeddings])

    return [[*map(signed, folds)] for folds in repeats]


def doubts(info: Mapping[str, Any], n_rows: int, tuned: bool) -> list[str]:
    summary, held, found = info["summary"], info.get("held_out"), []
    if summary["unsupported"]:
        return [f"The data cannot support a verdict on the components. {summary['unsupported']}"]
    assert held is not None
    if 2 * held["n_rows"] < n_rows <= SCORED_ROWS:
        found.append(
            f"One group has most of the rows, and is never held out, so the summary rests on the "
            f"other {held['n_rows']:,} pairs. Give smaller groups if you can."
        )
    if held["linear_is_better"] and not tuned:
        found.append(
            f"Linear CCA does clearly better on held-out pairs, with a ridge: a total of "
            f"{held['linear_total']:.2f} against {held['total']:.2f}. Use NCCACV (ncca-scale "
            "tune), which chooses the settings and may return the linear map itself."
        )
    if len(weak := np.flatnonzero(np.array(summary["p_value"]) >= LEVEL) + 1):
        is_all = len(weak) == len(summary["p_value"])
        which = (
            "Every component is" if is_all else f"Components {weak.tolist()} (counting from 1) are"
        )
        remedy = "Check that the rows are paired" if is_all else "Ask for fewer"
        found.append(
            f"{which} at chance on {held['n_rows']:,} held-out pairs, with p of {LEVEL} or more in "
            f"summary(). {remedy}{'' if tuned else ', or try NCCACV'}."
        )
    return found


def _too_few(kind: str, count: float) -> str | None:
    if count >= FEWEST_CLUSTERS - 0.25:
        return None
    what = _CLUSTERS.get(kind, "independent stretches of a series")
    return (
        f"A test takes {FEWEST_CLUSTERS} {what}, and the held-out rows are worth {count:.0f}. "
        f"{_REMEDIES.get(kind, 'Give more pairs.')}"
    )


def _beside_linear(cross: CrossFit, split: Split, least: float) -> dict[str, Any]:
    """To count as better, its total has to be above ``least`` too."""
    theirs = inference.agreement_of(cross.linear, split.clusters)
    leading = np.eye(cross.repeats[0][0].embeddings[0].shape[1])[:, : len(theirs.correlations)]
    ours = inference.agreement_of(_projected(cross.repeats, leading)[0], split.clusters)
    lead, error = theirs.lead_over(ours)
    is_clear = lead > max(_DEVIATIONS * error, _LEAST_LEAD * theirs.total)
    return {
        "linear": theirs.correlations.tolist(),
        "linear_total": theirs.total,
        "linear_is_better": bool(is_clear and theirs.total > least),
    }


def _projected(repeats: Repeats, matrix: np.ndarray) -> Repeats:
    return [
        [Scored(fold.rows, [each @ matrix for each in fold.embeddings]) for fold in folds]
        for folds in repeats
    ]
