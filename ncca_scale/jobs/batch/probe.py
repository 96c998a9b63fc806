"""An outbox's coordinates, as a few published rows with their embedding.

Another model fits the outbox if it embeds those rows alike. Its history cannot tell: an aligned
refit may have turned away, and two compact copies of one model have no ancestor in common.
"""

import io
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ncca_scale import storage
from ncca_scale.embedding.driver import Driver
from ncca_scale.embedding.labels import lagged_labels
from ncca_scale.views import View, spread_rows, take_rows
from ncca_scale.views.batching import dense, step_rows
from ncca_scale.views.selection import places_of

_ROWS = 16, 256
_BYTES = 2**22
_ROWS_FOR_EACH_COMPONENT = 8  # With fewer, only all the components together can be judged.


def extend_probe(url: str, driver: Driver, batch: View, span: tuple[int, int]) -> None:
    """Add rows of a batch that is being published, until there are enough."""
    names, old = _column_names(driver), _read(url)
    if old and old["columns"].tolist() != names:
        return
    n_more = int(np.clip(step_rows(len(names), size=_BYTES), *_ROWS)) - len(old.get("rows", ()))
    if n_more <= 0:
        return
    numbers = span[0] + spread_rows(span[1] - span[0], batch.chunk_rows, n_more, 4, 0)
    rows = dense(take_rows(batch, numbers))[:, : len(names)].astype(np.float64)
    if len(rows := rows[np.isfinite(rows).all(axis=1)]):
        new = {"rows": rows, "embedding": _embedded(driver, rows)}
        arrays: Any = {k: np.concatenate([old[k], a]) if old else a for k, a in new.items()}
        np.savez(content := io.BytesIO(), columns=np.array(names), **arrays)
        with storage.create(url) as file:
            file.write(content.getvalue())


def concordance(url: str, driver: Driver) -> float | None:
    """Return how well the model's worst component agrees with the outbox's, if that can be told.

    It is 1 for equal values. It is not centred, since the rows may all be of one kind.
    """
    if not (probe := _read(url)):
        return None
    names = _column_names(driver)
    places, old = places_of(names, probe["columns"].tolist()), probe["embedding"].astype(float)
    if driver.model.info["n_components"] != old.shape[1] or (places < 0).mean() > 0.5:
        return 0.0
    mean = driver.model.arrays.read(f"{driver.view}/mean").clip(
        0 if _is_counts(driver) else -np.inf
    )
    new = _embedded(driver, np.where(places < 0, mean, probe["rows"][:, places]))
    axis = 0 if len(old) >= _ROWS_FOR_EACH_COMPONENT else None
    errors, sizes = np.square(new - old).sum(axis), (np.square(new) + np.square(old)).sum(axis)
    return float(np.min(1 - errors / np.maximum(sizes, 1e-300)))


def _read(url: str) -> dict[str, Any]:
    """A probe that is absent or damaged starts afresh."""
    try:
        return dict(np.load(io.BytesIO(storage.read_bytes(url))))
    except (FileNotFoundError, EOFError, ValueError, BadZipFile):
        return {}


def _is_counts(driver: Driver) -> bool:
    return bool(driver.model.info["views"][driver.view].get("normalize"))


def _column_names(driver: Driver) -> list[str]:
    """Those of the model's columns: without the empty ones."""
    schema = driver.schema
    is_used = ~np.isnan(schema.put_back(np.zeros(schema.width * len(schema.offsets))))
    return [name for name, used in zip(lagged_labels(driver), is_used, strict=True) if used]


def _embedded(driver: Driver, rows: np.ndarray) -> np.ndarray:
    """Confounds are left at their mean, since each model has a design of its own."""
    width = sum(len(term["centre"]) for term in driver.model.info.get("confounds", ()))
    return driver.chain()(np.pad(rows, ((0, 0), (0, width))))
