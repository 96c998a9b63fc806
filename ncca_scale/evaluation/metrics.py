"""The paper's measures of an embedding, and cross-view retrieval. All work in memory."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import KMeans
from sklearn.manifold import spectral_embedding
from sklearn.metrics.cluster import contingency_matrix
from sklearn.multiclass import OneVsOneClassifier
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

from ncca_scale.errors import InputError, NCCAWarning
from ncca_scale.methods.agreement import agreement

_SIMILARITIES_AT_ONCE = 2**22
# Embeddings are usually float32, so a smaller direction or difference is rounding.
_ROUNDING = 1e-6


def total_correlation(
    f: ArrayLike, g: ArrayLike, *, train: tuple[ArrayLike, ArrayLike] | None = None
) -> float:
    """Return the sum of the correlations of two embeddings, after a further linear CCA.

    Unlike an estimator's ``score``, this gives nothing for a component that repeats another.

    Parameters
    ----------
    f, g : array-like of shape (n_rows, n_components)
        The two views' embeddings of the same rows.
    train : pair of array-like, optional
        Embeddings of other rows, on which to fit the further CCA. By default it is fitted on
        ``f`` and ``g``, which overstates the sum when the rows are few beside the components.
    """
    first, second = _paired(f, g)
    fitted = (first, second) if train is None else _paired(*train)
    _check_width("f", first, fitted[0])
    _check_width("g", second, fitted[1])
    if len(fitted[0]) <= fitted[0].shape[1] + fitted[1].shape[1]:
        raise InputError(
            f"A linear CCA of {len(fitted[0])} rows finds perfect correlations by chance. "
            "Give more rows than both embeddings have components."
        )
    (basis_f, to_f), (basis_g, to_g) = map(_whiten, fitted)
    left, _, right = np.linalg.svd(basis_f.T @ basis_g, full_matrices=False)
    projected = _centred(first) @ to_f @ left, _centred(second) @ to_g @ right.T
    return float(np.sum(_unit_columns(projected[0]) * _unit_columns(projected[1])))


def decorrelated_correlation(f: ArrayLike, g: ArrayLike) -> float:
    """Return the sum of the components' correlations, once each side is decorrelated.

    Each embedding is multiplied by the inverse square root of its covariance, so a repeated
    component counts once. Unlike `total_correlation` it fits nothing across the views, so chance
    earns 0. `NCCACV` selects by it.

    Parameters
    ----------
    f, g : array-like of shape (n_rows, n_components)
        The two views' embeddings of the same rows.
    """
    first, second = _paired(f, g)
    _check_width("g", second, first)
    return agreement([first, second]).total


def clustering_accuracy(
    embedding: ArrayLike,
    labels: ArrayLike,
    *,
    method: str = "spectral",
    n_neighbors: int = 20,
    random_state: int | None = 0,
) -> float:
    """Return the share of rows in the right cluster, under the best matching to the labels.

    Parameters
    ----------
    embedding : array-like of shape (n_rows, n_components)
    labels : array-like of shape (n_rows,)
        Numbers or text. There are as many clusters as distinct labels.
    method : {"spectral", "kmeans"}
        ``"spectral"`` runs k-means on the leading eigenvectors of the rows' neighbour graph.
    n_neighbors : int
        Of that graph.
    random_state : int or None
    """
    rows = _rows("embedding", embedding)
    classes, truth = np.unique(_labels("labels", labels, len(rows)), return_inverse=True)
    if method not in ("spectral", "kmeans"):
        raise InputError(f"method is {method!r}; use 'spectral' or 'kmeans'.")
    if not 2 <= len(classes) < len(rows):
        raise InputError(
            f"labels has {len(classes)} distinct values in {len(rows)} rows. Clustering needs "
            "at least two classes, and more rows than classes."
        )
    if method == "spectral":
        _check_count("n_neighbors", n_neighbors)
        rows = _spectral_rows(rows, len(classes), min(n_neighbors, len(rows) - 1), random_state)
    clusters = KMeans(len(classes), n_init=10, random_state=random_state).fit_predict(rows)
    counts = contingency_matrix(truth, clusters)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(rows))


def svm_error(
    train: ArrayLike,
    train_labels: ArrayLike,
    test: ArrayLike,
    test_labels: ArrayLike,
    *,
    label_fraction: float = 0.1,
    C: float = 1.0,
    random_state: int | None = 0,
) -> float:
    """Return the share of test rows that a one-against-one linear SVM gets wrong.

    Parameters
    ----------
    train, test : array-like of shape (n_rows, n_components)
    train_labels, test_labels : array-like of shape (n_rows,)
    label_fraction : float
        The SVM sees this share of each class's training rows, and at least one.
    C : float
        The weight of the squared hinge loss.
    random_state : int or None
        Chooses the labelled rows.
    """
    known, unknown = _rows("train", train), _rows("test", test)
    _check_width("test", unknown, known)
    labels = _labels("train_labels", train_labels, len(known))
    truth = _labels("test_labels", test_labels, len(unknown))
    if not (0 < label_fraction <= 1 and C > 0):
        raise InputError("label_fraction must be above 0 and at most 1, and C must be positive.")
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) < 2 or set(classes.tolist()).isdisjoint(truth.tolist()):
        raise InputError(
            "train_labels needs at least two classes, and some in common with test_labels. "
            "Check that both are numbers, or both text."
        )
    rng = np.random.default_rng(random_state)
    members = (rng.permutation(np.flatnonzero(codes == code)) for code in range(len(classes)))
    chosen = np.concatenate([rows[: max(1, round(label_fraction * len(rows)))] for rows in members])
    machine = OneVsOneClassifier(LinearSVC(C=C, dual=False)).fit(known[chosen], codes[chosen])
    return float(np.mean(classes[machine.predict(unknown)] != truth))


def retrieval(f: ArrayLike, g: ArrayLike, *, k: int | Sequence[int] = (1, 10)) -> dict[str, float]:
    """Rank all rows of ``g`` for each row of ``f``, by cosine, and say where its partner comes.

    Swap the arguments for the other direction. Rows that tie are taken in random order, and the
    expected recall is returned. Time grows with the square of the number of rows.

    Parameters
    ----------
    f, g : array-like of shape (n_rows, n_components)
        The two views' embeddings of the same rows.
    k : int or sequence of int

    Returns
    -------
    dict
        ``"recall@k"`` for each ``k``, and ``"median_rank"``, where the first rank is 1.
    """
    queries, gallery = (_unit_columns(rows.T).T for rows in _paired(f, g))
    _check_width("g", gallery, queries)
    depths = np.ravel(k).tolist()
    for depth in depths:
        _check_count("k", depth)
    ahead, tied = np.empty((2, len(queries)))
    step = max(1, _SIMILARITIES_AT_ONCE // len(gallery))
    for start in range(0, len(queries), step):
        span = slice(start, start + step)
        similarity = queries[span] @ gallery.T
        partner = similarity.diagonal(start)[:, None]
        ahead[span] = np.count_nonzero(similarity > partner + _ROUNDING**2, axis=1)
        tied[span] = np.count_nonzero(similarity >= partner - _ROUNDING**2, axis=1) - ahead[span]
    recalls = {f"recall@{d}": float(((d - ahead) / tied).clip(0, 1).mean()) for d in depths}
    return recalls | {"median_rank": float(np.median(ahead + (tied + 1) / 2))}


def _spectral_rows(
    rows: np.ndarray, n_clusters: int, n_neighbors: int, seed: int | None
) -> np.ndarray:
    graph = kneighbors_graph(rows, n_neighbors)
    graph = graph.maximum(graph.T)
    if (pieces := connected_components(graph)[0]) > n_clusters:
        warnings.warn(
            f"The neighbour graph has {pieces} pieces, so its {n_clusters} clusters are "
            "arbitrary unions of them. Raise n_neighbors, or use method='kmeans'.",
            NCCAWarning,
            stacklevel=3,
        )
    with warnings.catch_warnings():
        # One piece for each class is the best case here, not a fault.
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        # LOBPCG also warns of a near miss. Only a run to its limit of 2,000 steps is a doubt.
        warnings.filterwarnings("ignore", r"Exited (postprocessing|at iteration \d{1,3} )")
        # A block method finds a repeated eigenvalue, and needs no factorisation of the graph.
        vectors = spectral_embedding(
            graph,
            n_components=n_clusters,
            eigen_solver="lobpcg",
            drop_first=False,
            random_state=seed,
        )
    return np.asarray(normalize(vectors))


def _centred(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows[0]  # So that a constant column becomes exactly zero.
    return np.asarray(rows - rows.mean(axis=0))


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=0)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def _whiten(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the centred columns, and the matrix that maps them to it."""
    rows = _centred(rows)
    lengths = np.linalg.norm(rows, axis=0)
    lengths[lengths == 0] = 1
    basis, values, directions = np.linalg.svd(rows / lengths, full_matrices=False)
    real = values > _ROUNDING * values[0]
    return basis[:, real], directions[real].T / values[real] / lengths[:, None]


def _rows(name: str, values: ArrayLike) -> np.ndarray:
    try:
        rows = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers.") from None
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise InputError(f"{name} has shape {rows.shape}; give one or more rows of components.")
    rows = rows.reshape(len(rows), -1)
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise InputError(f"{name} has {rows[row, column]} in row {row}, column {column}.")
    return rows


def _paired(f: ArrayLike, g: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first, second = _rows("f", f), _rows("g", g)
    if len(first) != len(second):
        raise InputError(f"f has {len(first)} rows and g has {len(second)}; they must be pairs.")
    return first, second


def _labels(name: str, values: ArrayLike, n_rows: int) -> np.ndarray:
    labels = np.asarray(values)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise InputError(
            f"{name} has shape {labels.shape}; give one label for each of {n_rows} rows."
        )
    labels = labels.ravel()
    for row, label in enumerate(labels.tolist() if labels.dtype.kind in "fO" else ()):
        if label is None or (isinstance(label, float) and np.isnan(label)):
            raise InputError(f"{name} is missing in row {row}. Leave out the unlabelled rows.")
    return labels


def _check_width(name: str, rows: np.ndarray, like: np.ndarray) -> None:
    if rows.shape[1] != like.shape[1]:
        raise InputError(
            f"{name} has {rows.shape[1]} components where {like.shape[1]} are expected. "
            "Use embeddings from the same model."
        )


def _check_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} is {value!r}; give a positive whole number.")
