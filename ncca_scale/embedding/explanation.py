"""What each column of a view has to do with the components."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np
from scipy import sparse

from ncca_scale.embedding.driver import spans
from ncca_scale.embedding.needs import Needs, sample_bytes, widest_view
from ncca_scale.embedding.sample import sampled_rows
from ncca_scale.methods.agreement import agreement
from ncca_scale.model import Model
from ncca_scale.reduce.moments import Moments, moments_of
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.memory import check_driver
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.stages.chain import Chain
from ncca_scale.stages.listing import chain_of
from ncca_scale.storage.blocks import open_block, write_block
from ncca_scale.views import Confounds, Rows, View, spread_rows, take_rows
from ncca_scale.views.batching import batches, dense, pieces, step_rows
from ncca_scale.views.staging import pack, unpack

_LOADING_ROWS = 20_000
_SHUFFLED_ROWS, _SHUFFLED_BYTES = 2000, 2**26
_FEWEST_CHUNKS = 32
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Cross:
    """The moments of the columns and of the components, and their centred products.

    After the ``count`` components comes the design of any confounds.
    """

    columns: Moments
    components: Moments
    products: np.ndarray
    count: int

    @classmethod
    def of(cls, rows: Rows, embedding: np.ndarray, design: np.ndarray) -> "_Cross":
        both = np.hstack([embedding, design], dtype=float)
        columns, components = moments_of([rows], diagonal=True), moments_of([both])
        centred = rows if sparse.issparse(rows) else rows - columns.mean
        return cls(columns, components, centred.T @ (both - components.mean), embedding.shape[1])

    def __add__(self, other: "_Cross") -> "_Cross":
        first, second = self.columns.count, other.columns.count
        shifts = (
            other.columns.mean - self.columns.mean,
            other.components.mean - self.components.mean,
        )
        products = (
            self.products + other.products + np.outer(*shifts) * (first * second / (first + second))
        )
        return _Cross(
            self.columns + other.columns, self.components + other.components, products, self.count
        )

    @property
    def correlations(self) -> np.ndarray:
        """They are partial, given the confounds. A column that those leave constant has 0."""
        own, design, scatter = slice(self.count), slice(self.count, None), self.components.scatter
        inverse = np.linalg.pinv(scatter[design, design], 1e-10, hermitian=True)
        effects = self.products[:, design] @ inverse
        products = self.products[:, own] - effects @ scatter[design, own]
        columns = self.columns.scatter - (effects * self.products[:, design]).sum(axis=1)
        components = scatter[own, own] - scatter[own, design] @ inverse @ scatter[design, own]
        varies = self.columns.variance > (1e-15 * self.columns.mean) ** 2
        varies &= columns > _ROUNDING * self.columns.scatter
        lengths = np.sqrt(np.outer(columns * varies, components.diagonal().clip(0)))
        return np.divide(products, lengths, out=np.zeros_like(lengths), where=lengths > 0)


def column_correlations(
    rows: Rows, embedding: np.ndarray, design: np.ndarray | None = None
) -> np.ndarray:
    design = embedding[:, :0] if design is None else design
    return _Cross.of(rows.astype(float), embedding, design).correlations


def explaining_needs(model: Model) -> Needs:
    widest = widest_view(model)
    shuffled = min(_SHUFFLED_BYTES, 8 * _SHUFFLED_ROWS * widest)
    design = Confounds(model.info.get("confounds", ())).width
    sums = 8 * widest * (6 * model.info["n_components"] + 3 * design)
    return Needs("explain", 2 * shuffled + sums, driver=4 * sums)


def loadings_of_rows(job: Job, chain: Chain, view: View) -> np.ndarray:
    blocks = spans(view, job.resources)
    return job.map_reduce(partial(_of_span, chain, view), blocks, add).correlations


def training_loadings(model: Model, view: str) -> np.ndarray:
    if f"{view}/loadings" in model.arrays.contents:
        return model.arrays.read(f"{view}/loadings")
    check_driver("explain", sample_bytes(model) + 4 * BATCH_BYTES)
    rows = sampled_rows(model, view, "loadings", ", or give rows of that view to measure them on")
    rows, chain = rows[:: -(-rows.shape[0] // _LOADING_ROWS)], chain_of(model, view)
    density = rows.nnz / np.prod(rows.shape) if sparse.issparse(rows) else None
    return _of_batches(chain, [*pieces(rows, step_rows(rows.shape[1], density))]).correlations


def _of_span(chain: Chain, view: View, span: tuple[int, int]) -> _Cross:
    return _of_batches(chain, [*batches(view, *span)])


def _of_batches(chain: Chain, parts: Sequence[Rows]) -> _Cross:
    reducer = chain.reducer
    embedding = chain.embed(np.concatenate([*map(reducer, parts)]))
    design = np.concatenate([reducer.parted(part)[1].copy() for part in parts])

    def each() -> Iterator[_Cross]:
        filled = 0
        for own, _ in map(reducer.parted, parts):
            step = step_rows(own.shape[1]) if reducer.normalizer.method == "clr" else own.shape[0]
            for rows in map(reducer.normalizer, pieces(own, step)):
                span = slice(filled, filled := filled + rows.shape[0])
                yield _Cross.of(rows, embedding[span], design[span])

    return reduce(add, each())


def importances(job: Job, chains: Sequence[Chain], views: Sequence[View], at: int) -> np.ndarray:
    """Return the total correlation that is lost when each column of view ``at`` is shuffled."""
    view, url = views[at], f"{job.folder('importance')}/rows"
    size = min(_SHUFFLED_ROWS, max(100, step_rows(view.n_columns, view.density, _SHUFFLED_BYTES)))
    numbers = spread_rows(view.n_rows, max(v.chunk_rows for v in views), size, _FEWEST_CHUNKS, 0)
    job.map(partial(_write_rows, chains, views, at, url), [numbers])
    n_columns, width = (
        len(chains[at].reducer.mean),
        None if view.density is None else view.n_columns,
    )
    shares = np.array_split(np.arange(n_columns), min(n_columns, 4 * job.resources.slots))
    return np.concatenate(job.map(partial(_losses, chains[at], url, width), shares))


def _write_rows(
    chains: Sequence[Chain], views: Sequence[View], at: int, url: str, numbers: np.ndarray
) -> None:
    others = [
        m.of_rows(v, numbers) for m, v in zip(chains, views, strict=True) if v is not views[at]
    ]
    write_block(url, pack(take_rows(views[at], numbers)) | {"others": np.array(others)})


def _losses(chain: Chain, url: str, sparse_width: int | None, columns: np.ndarray) -> np.ndarray:
    stored, reducer = open_block(url), chain.reducer
    rows, others = unpack(stored, sparse_width).astype(np.float64), stored["others"]
    by_column = rows.tocsc() if sparse_width else rows
    reduced, order = reducer(rows), np.random.default_rng(0).permutation(rows.shape[0])
    embedding, losses = chain.embed(reduced), np.zeros(len(columns))

    def total(own: np.ndarray) -> float:
        return float(np.mean([agreement([own, other]).total for other in others]))

    whole = total(embedding)
    for slot, column in enumerate(columns):
        values = dense(by_column[:, [column]])[:, 0]
        if not len(moved := np.flatnonzero(values[order] != values)):
            continue
        change = (values[order] - values)[moved]
        if reducer.normalizer.method or reducer.cosine:
            cells = change, (np.arange(len(moved)), np.full(len(moved), column))
            new = reducer(rows[moved] + sparse.csr_array(cells, (len(moved), rows.shape[1])))
        else:
            new = (reduced[moved] + np.outer(change, reducer.projection[column])).astype(np.float32)
        shuffled = embedding.copy()
        shuffled[moved] = chain.embed(new)
        losses[slot] = whole - total(shuffled)
    return losses
