"""Single products of a distributed CSR matrix with a tall array. A resumed job keeps them."""

from functools import partial

import numpy as np

from ncca_scale import storage
from ncca_scale.linalg.csr import BlockCSR
from ncca_scale.linalg.panel import Panel, Source, store
from ncca_scale.runtime.job import Job


def multiply(job: Job, name: str, matrix: BlockCSR, source: Source) -> Panel:
    """Return ``matrix @ source``."""
    exchange = distribute(job, name, matrix, source)
    product = store(job, name, partial(_pull, matrix, exchange), matrix.rows)
    storage.remove(exchange)
    return product


def multiply_transposed(job: Job, name: str, matrix: BlockCSR, source: Source) -> Panel:
    """Return ``matrix.T @ source``."""
    exchange = job.folder(f"{name}/exchange")
    job.map_once(f"{name}/sent", partial(_push, matrix, source, exchange), matrix.rows.blocks)
    product = store(
        job, name, partial(matrix.routes.collect, exchange=exchange), matrix.routes.owners
    )
    storage.remove(exchange)
    return product


def distribute(job: Job, name: str, matrix: BlockCSR, source: Source) -> str:
    """Send each row block the rows of ``source`` that it needs, and return the exchange."""
    exchange = job.folder(f"{name}/exchange")
    send = partial(_distribute, matrix, source, exchange)
    job.map_once(f"{name}/sent", send, matrix.routes.owners.blocks)
    return exchange


def _distribute(matrix: BlockCSR, source: Source, exchange: str, owner: int) -> None:
    matrix.routes.distribute(owner, source(owner).astype(matrix.dtype, copy=False), exchange)


def _pull(matrix: BlockCSR, exchange: str, index: int) -> np.ndarray:
    return matrix.block(index).pull(exchange)


def _push(matrix: BlockCSR, source: Source, exchange: str, index: int) -> None:
    matrix.block(index).push(source(index), exchange)
