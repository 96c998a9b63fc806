"""Teaching a network one view's embedding, from rows that the full model has embedded."""

from dataclasses import dataclass, replace

import numpy as np

from ncca_scale.embedding.mapper import InSpace, RowFunction, extension_of, reducer_of
from ncca_scale.embedding.sample import has_sample, sampled_rows
from ncca_scale.fitting.revising.lineage import has_neighbors
from ncca_scale.linalg.panel import sampled
from ncca_scale.methods.agreement import agreement
from ncca_scale.methods.features import Projection
from ncca_scale.methods.lookalikes import lookalikes
from ncca_scale.methods.network import BATCH_ROWS, Network, fit_network
from ncca_scale.model import Model
from ncca_scale.model.arrays import as_tall
from ncca_scale.reduce.rows import pieces
from ncca_scale.runtime.job import Job
from ncca_scale.storage.blocks import Block, write_block

_MOST_LESSONS = 2**17
_LESSONS_FOR_A_ROW = 20
_LESSON_BYTES = 96 * 2**20
_TASK_ROWS = 2**15
_EXAM_SHARE = 0.02
_EPOCHS = 16
_FEWEST_STEPS = 1500


def lesson_bytes(model: Model, view: str) -> int:
    """It does not depend on the workers, or the small model would."""
    count = min(_MOST_LESSONS, _LESSONS_FOR_A_ROW * model.info["n_rows"])
    return int(min(_LESSON_BYTES, count * _row_bytes(model, view)))


def _row_bytes(model: Model, view: str) -> int:
    return int(4 * (model.info["views"][view]["dims"] + model.info["n_components"]))


@dataclass(frozen=True)
class Course:
    """Tasks write its `parts` to ``folder``.

    The lessons are the rows that the model searches, unless a kernel leads to those. Then they are
    its sample of training rows. The rest are lookalikes of its reference rows.
    """

    model: Model
    view: str
    folder: str
    seed: int
    n_real: int
    n_invented: int

    @classmethod
    def of(cls, job: Job, model: Model, portable: Model, view: str, seed: int) -> "Course":
        count = lesson_bytes(model, view) // _row_bytes(model, view)
        by_kernel = f"{view}/space/landmarks" in model.arrays.contents
        usable = has_neighbors(model, view) and not by_kernel
        real = min(count, model.arrays.pages(f"{view}/rows").n_rows) if usable else 0
        folder = job.folder(f"lessons/{[*model.info['views']].index(view)}")
        sample = [np.empty((0, model.info["views"][view]["dims"]), np.float32)]
        if not real and has_sample(model):  # The tasks' copy of the model lacks it.
            rows = sampled_rows(model, view, "compacting")[:count]
            sample += map(reducer_of(model, view), pieces(rows, 1024))
        write_block(f"{folder}/sample", {"rows": np.concatenate(sample)})
        return cls(portable, view, folder, seed, real, count - real)

    @property
    def parts(self) -> list[tuple[str, int]]:
        pages = self.model.arrays.pages(f"{self.view}/rows").blocks if self.n_real else ()
        starts = range(0, self.n_invented, _TASK_ROWS)
        return [*(("page", page) for page in pages), *(("invented", start) for start in starts)]

    def write(self, kind: str, number: int) -> None:
        space, teacher = self._split()
        if kind == "page":
            stored = as_tall(self.model.arrays.contents[f"{self.view}/rows"])
            rows = sampled(stored, self.n_real, self.seed, number)[1]  # type: ignore[arg-type]
        else:
            known = self.model.arrays.read(f"{self.view}/reference")
            count = min(_TASK_ROWS, self.n_invented - number)
            rng = np.random.default_rng([self.seed, number])
            parts = [Block(f"{self.folder}/sample")["rows"][number : number + count]]
            parts = [part for part in parts if len(part)]
            if missing := count - sum(map(len, parts)):
                parts.append(lookalikes(space(known) if space else known, missing, rng))
            rows = np.concatenate(parts)
        none = np.empty((0, self.model.info["n_components"]))
        targets = (teacher(rows) if len(rows) else none).astype(np.float32)
        write_block(f"{self.folder}/{kind}-{number}", {"rows": rows, "targets": targets})

    def learn(self, hidden: tuple[int, ...]) -> tuple[Network, float]:
        """Return a network, and how it correlates with the model on rows that it was not shown."""
        order = np.random.default_rng(self.seed).permutation(self.n_real + self.n_invented)
        rows, targets = (self._read(name, order) for name in ("rows", "targets"))
        exam = max(len(order) // 5 if len(order) < 5000 else 1000, int(_EXAM_SHARE * len(order)))
        steps = max(_FEWEST_STEPS, _EPOCHS * len(order) // BATCH_ROWS)
        network = fit_network(rows[exam:], targets[exam:], hidden, steps, self.seed)
        varies, match = targets.any(axis=0), 1.0
        if varies.any():
            both = [network(rows[:exam])[:, varies], targets[:exam, varies]]
            match = float(agreement(both).correlations.mean())
        if space := self._split()[0]:
            network = network.after(space)
        return network, match

    def _split(self) -> tuple[Projection | None, RowFunction]:
        """Return the map that comes first, if a network can hold it, and what follows."""
        whole = extension_of(self.model, self.view)
        if not (isinstance(whole, InSpace) and isinstance(whole.space, Projection)):
            return None, whole
        if "landmarks" in whole.space.arrays:
            return None, whole
        return whole.space, replace(whole, space=np.asarray)

    def _read(self, name: str, order: np.ndarray) -> np.ndarray:
        blocks = [Block(f"{self.folder}/{kind}-{number}") for kind, number in self.parts]
        values, filled = np.empty((len(order), *blocks[0].layout(name)[1]), np.float32), 0
        for part in (block[name] for block in blocks):
            values[order[filled : filled + len(part)]] = part
            filled += len(part)
        return values
