"""What every fitted stage is."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ncca_scale.model.arrays import Arrays, Contents

NamedArrays = Mapping[str, np.ndarray]


class Stage:
    """A frozen dataclass that maps rows. Its fields are arrays, JSON values and other stages.

    A model lists it by its ``kind``, and keeps its arrays under ``prefix``.
    """

    kind: ClassVar[str]
    prefix: ClassVar[str] = ""

    def __call__(self, rows: Any) -> Any:
        raise NotImplementedError

    @property
    def arrays(self) -> Contents:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def settings(self) -> dict[str, Any]:
        return {k: value for k, value in vars(self).items() if isinstance(value, str | int | float)}

    @classmethod
    def restored(cls, store: Arrays, names: Mapping[str, str], **fields: Any) -> Self:
        """``names`` gives what each of `arrays` is called in ``store``."""
        return cls(**{own: store.read(name) for own, name in names.items()}, **fields)


def through(stages: Iterable[Stage], rows: np.ndarray) -> np.ndarray:
    for stage in stages:
        rows = stage(rows)
    return rows
