"""What a method is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncca_scale.linalg.panel import Panel, Tall
from ncca_scale.reduce.pca import Reduced
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.plan import Plan

LETTERS = ("x", "y")


@dataclass(frozen=True)
class FitContext:
    """The reduced views, cut by ``plan.partition``, and any reduced rows that have no pair."""

    job: Job
    plan: Plan
    seed: int
    x: Reduced
    y: Reduced
    unpaired: dict[str, Panel] = field(default_factory=dict)

    def view(self, letter: str) -> Reduced:
        return self.x if letter == "x" else self.y


@dataclass(frozen=True)
class Learned:
    """A method's part of a model.

    Attributes
    ----------
    values : the singular values, largest first.
    arrays : what the method's extension reads back from the model, by name.
    info : JSON values, merged into the model's own.
    embeddings : by view, the training rows' embedding in their original order. Where there is
        none, the method's extension is applied to the reduced rows.
    reduced : by view, a reduction that replaces the one that the method was given.
    """

    values: np.ndarray
    arrays: dict[str, np.ndarray | Tall]
    info: dict[str, Any] = field(default_factory=dict)
    embeddings: dict[str, Panel] = field(default_factory=dict)
    reduced: dict[str, Reduced] = field(default_factory=dict)
