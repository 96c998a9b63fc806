"""Distillation: a network learns a chain's last stage, from rows that the stage has embedded."""

from dataclasses import dataclass

import numpy as np

from ncca_scale.embedding.sample import has_sample, sampled_rows
from ncca_scale.folds.sampled import n_validation_rows
from ncca_scale.linalg.panel import name_for
from ncca_scale.linalg.sampling import sample_of
from ncca_scale.methods.agreement import agreement
from ncca_scale.methods.augmentation import augmented_rows
from ncca_scale.methods.training import BATCH_ROWS, fit_network
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.runtime.job import Job
from ncca_scale.stages.base import Stage, through
from ncca_scale.stages.features import Fourier, Nystrom, Projection
from ncca_scale.stages.listing import chain_of
from ncca_scale.stages.network import Network
from ncca_scale.stages.smoother import Smoother
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.views.batching import pieces

_MOST_ROWS, _MOST_BYTES = 2**17, 96 * 2**20
_ROWS_FOR_A_PAIR = 20
_TASK_ROWS = 2**15
_EPOCHS = 16
_FEWEST_STEPS = 1500


def distillation_bytes(model: Model, view: str) -> int:
    """It does not depend on the workers, or the small model would."""
    count = min(_MOST_ROWS, _ROWS_FOR_A_PAIR * model.info["n_rows"])
    return int(min(_MOST_BYTES, count * _row_bytes(model, view)))


def is_bulky(stage: Stage) -> bool:
    """Whether it holds training rows, or as much."""
    features = stage.features if isinstance(stage, Projection) else None
    return isinstance(stage, Smoother) or isinstance(features, Nystrom | Fourier)


@dataclass(frozen=True)
class DistillationSet:
    """Rows as the ``kept`` stages give them, with the ``teacher``'s targets, in ``folder``.

    They are the rows that a smoother searches, unless a kernel leads to those; then they are the
    model's sample. The rest are augmented from the ``reference`` rows.
    """

    kept: tuple[Stage, ...]
    teacher: tuple[Stage, ...]
    reference: np.ndarray
    folder: str
    seed: int
    size: int

    @classmethod
    def of(cls, job: Job, model: Model, portable: Model, view: str, seed: int) -> "DistillationSet":
        """``portable`` is the model in a form that tasks can read, which has no sample."""
        chain, folder = chain_of(portable, view), job.folder(f"distillation-{name_for(view)}")
        first = next(at for at, stage in enumerate(chain.learned) if is_bulky(stage))
        kept, teacher = chain.learned[:first], chain.learned[first:]
        reference = through(kept, model.arrays.read(f"{view}/reference"))
        size = distillation_bytes(model, view) // _row_bytes(model, view)
        new = cls(kept, teacher, reference, folder, seed, size)
        if isinstance(teacher[0], Smoother):
            [real] = sample_of(job, [as_tall(teacher[0].arrays["rows"])], size, seed)
        elif has_sample(model):
            rows = sampled_rows(model, view, "compacting")[:size]
            real = np.concatenate([*map(chain.reducer, pieces(rows, 1024))])
        else:
            real = reference[:0]
        write_block(f"{folder}/real", {"rows": real})
        return new

    @property
    def starts(self) -> range:
        return range(0, self.size, _TASK_ROWS)

    def write(self, start: int) -> None:
        count, rng = min(_TASK_ROWS, self.size - start), np.random.default_rng([self.seed, start])
        rows = open_block(f"{self.folder}/real")["rows"][start : start + count]
        if len(rows) < count:
            rows = np.concatenate([rows, augmented_rows(self.reference, count - len(rows), rng)])
        targets = through(self.teacher, rows).astype(np.float32)
        write_block(f"{self.folder}/{start}", {"rows": rows, "targets": targets})

    def learn(self, hidden: tuple[int, ...]) -> tuple[Network, float]:
        """Return a network, and how it correlates with the teacher on validation rows."""
        order = np.random.default_rng(self.seed).permutation(self.size)
        rows, targets = (self._read(name, order) for name in ("rows", "targets"))
        held, steps = (
            n_validation_rows(self.size),
            max(_FEWEST_STEPS, _EPOCHS * self.size // BATCH_ROWS),
        )
        network = fit_network(rows[held:], targets[held:], hidden, steps, self.seed)
        if not (varies := targets.any(axis=0)).any():
            return network, 1.0
        both = [network(rows[:held])[:, varies], targets[:held, varies]]
        return network, float(agreement(both).correlations.mean())

    def _read(self, name: str, order: np.ndarray) -> np.ndarray:
        blocks = {start: open_block(f"{self.folder}/{start}") for start in self.starts}
        values = np.empty((self.size, *blocks[0].layout(name)[1]), np.float32)
        for start, block in blocks.items():
            values[order[start : start + _TASK_ROWS]] = block[name]
        return values


def _row_bytes(model: Model, view: str) -> int:
    return int(4 * (model.info["views"][view]["dims"] + model.info["n_components"]))
