"""The NCCA estimator."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, Self

from scipy import sparse

from ncca_scale import settings
from ncca_scale.errors import InputError
from ncca_scale.estimators.base import NeighborEstimator, model_of
from ncca_scale.fitting.description import FitArguments, Wide
from ncca_scale.fitting.ncca import NCCAMethod
from ncca_scale.fitting.operator import operator_blocks
from ncca_scale.fitting.spaces import Space
from ncca_scale.storage import PathLike
from ncca_scale.views import ReadOptions


class NCCA(NeighborEstimator):
    """Nonparametric canonical correlation analysis.

    It uses the active dask Client if there is one, and otherwise runs in this process. A setting
    marked "or pair" takes one value, or one for each view. The first five settings are the ones
    that matter most; `NCCACV` chooses the others.

    Parameters
    ----------
    n_components : int
    n_neighbors : int or pair
        Neighbours of each row, itself included. Weak dependence needs more.
    bandwidth : float, "adaptive" or pair
        Of the Gaussian kernel, in units of the reduced rows' root-mean-square length.
    pca : "auto", int, None or pair
        Dimensions to keep: at most 100, at most this many, or all.
    standardize : bool or pair
        Scale each column to variance 1 first.

    Other Parameters
    ----------------
    normalize : None, "log", "clr", "tfidf" or pair
        **Reading and reducing.**
        For counts: log(1 + counts per 10,000), centred log-ratio, or TF-IDF with unit rows.
    lags : int, list of int, or pair, optional
        Set other rows beside each one: so many earlier ones, or those at these offsets, as in
        ``([-2, -1, 0, 1, 2], [0])``. At the end of a group, or at a gap in time, a window repeats
        the last row that there is.
    column_weights : array, labelled array, path, "coslat" or pair, optional
        Multiply the columns by these, after any standardising. "coslat" is the square root of
        the cosine of each cell's latitude.
    metric : "euclidean", "cosine" or pair
    missing : {"error", "impute", "drop"}, optional
        What to do about gaps, in the fit and in new rows. By default, as ``read_options`` says.
    read_options : ReadOptions, optional
    space : {"pca", "cca", "linear", "kernel"}
        **A learned space.**
        Seek neighbours among principal components; among their linear canonical variates; among
        those of all the columns, however many; or among the variates of a kernel CCA.
    space_power : float
        Each variate is weighted by its signal-to-noise ratio to this power.
    space_dims : int, optional
        Variates to keep. By default twice the components; of networks, a quarter more than the
        components; and otherwise for "cca", all above chance.
    space_ridge : float or pair, optional
        As the ``ridge`` of `CCA`, or for "kernel" of `NKCCA`. By default it follows the size.
    space_rank : int, optional
        The kernel's landmarks. By default a quarter of the rows, from 600 to 2,000.
    space_bandwidth : float
        The kernel's width, in units of the median row's distance from the centre.
    space_rounds : int
        Rounds of learning the kernel's distance, which shrinks what only one view has.
    space_hidden : int
        For "cca" and "linear": first pass the rows through networks with two layers of so many
        units, which are trained to correlate.
    balance : bool
        **The solution.**
        Make S doubly stochastic. False is Algorithm 1 as printed.
    skip_localised : bool
        Pass over components that live on a few rows, and take the next ones.
    blend : float
        The share of the embedding that is a smooth map of the space, fitted to the neighbours'
        embedding. 1 gives the space's own leading variates, with no neighbours.
    blend_hidden : int
        With 0 that map is linear. Otherwise it is a network: two layers of so many units, and
        one of half as many.
    extension : "nadaraya-watson", "local-linear" or pair
        **New rows.**
        How a new row weights its neighbours. This and the next three may change after a fit.
    extension_neighbors, extension_bandwidth : optional, or pair
        For new rows. By default those of the fit, with at least 30 neighbours if local-linear.
    extension_ridge : float or pair
        Penalty on the local-linear slope, as a share of the mean squared neighbour distance.
    check : bool
        **Checks.**
        Judge each component on held-out pairs, for `summary`.
    significance : bool
        Also find the singular values' noise floor, by shuffling: ``info_["noise_floor"]``.
    search : {"auto", "exact", "scan", "nndescent"}
        **Running.**
    recall : float
        The share of true neighbours that an approximate search has to find.
    operator : {"factored", "assembled"}
        Apply the two factors of S, or build S first. The result is the same.
    keep_operator : bool
        Assemble S and keep it in the model, for `operator_blocks`.
    work_dir : path or fsspec URL, optional
        A folder for checkpoints. If every worker sees it, an interrupted fit resumes,
        unless an input is a dask collection.
    verbose : bool
        Show progress bars.
    random_state : int, RandomState or None

    Attributes
    ----------
    singular_values_ : ndarray of shape (n_components,)
    embedding_x_, embedding_y_ : array of shape (n_rows, n_components)
        Any unpaired rows follow the paired ones.
    info_ : dict
        Held-out correlations, settings, recall, residual, warnings and stage times.
    n_features_in_, feature_names_in_
        Of view x.

    Examples
    --------
    >>> from ncca_scale import NCCA
    >>> from ncca_scale.datasets import make_spiral
    >>> X, Y, _ = make_spiral(1000)
    >>> model = NCCA(n_components=1).fit(X[:800], Y[:800])
    >>> model.score(X[800:], Y[800:]) > 0.9
    True
    >>> model.transform(X[800:]).shape
    (200, 1)
    """

    _name = "ncca"

    def __init__(
        self,
        n_components: int = 10,
        n_neighbors: int | tuple[int, int] = 20,
        bandwidth: Any = 0.5,
        pca: Any = "auto",
        balance: bool = True,
        search: str = "auto",
        recall: float = 0.95,
        operator: str = "factored",
        work_dir: PathLike | None = None,
        random_state: Any = 0,
        *,
        keep_operator: bool = False,
        extension: str | tuple[str, str] = "nadaraya-watson",
        extension_neighbors: int | tuple[int, int] | None = None,
        extension_bandwidth: Any = None,
        extension_ridge: float | tuple[float, float] = 0.1,
        space: str = "pca",
        space_power: float = 0.0,
        significance: bool = False,
        standardize: bool | tuple[bool, bool] = False,
        metric: str | tuple[str, str] = "euclidean",
        read_options: ReadOptions | None = None,
        verbose: bool = False,
        space_dims: int | None = None,
        space_ridge: Any = None,
        space_rank: int | None = None,
        space_bandwidth: float = 1.0,
        space_rounds: int = 0,
        blend: float = 0.0,
        normalize: Any = None,
        check: bool = True,
        missing: str | None = None,
        skip_localised: bool = False,
        blend_hidden: int = 0,
        space_hidden: int = 0,
        lags: Any = None,
        column_weights: Any = None,
    ) -> None:
        self._store(locals())

    def fit(
        self,
        X: Any,
        Y: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        unpaired_x: Any = None,
        unpaired_y: Any = None,
        align_to: Any = None,
        out: PathLike | None = None,
        overwrite: bool = False,
        y: Any = None,
    ) -> Self:
        """Learn what two paired views share.

        Parameters
        ----------
        X, Y : array, data frame, sparse matrix or path
            One row for each pair. scikit-learn may pass the second view as ``y``.
        groups : array or path, optional
            Each row's recording, subject or donor. A group is held out whole or not at all, and
            counts for no more than an average one in the training of ``space_hidden``.
        confounds : array, data frame, path or column names, optional
            Numbers or categories, such as batch, site or age, whose effects are taken out first.
        unpaired_x, unpaired_y : optional
            Further rows of one view, which add rows or columns to S.
        align_to : fitted estimator or path, optional
            Rotate the result onto this model's coordinates.
        out : path or fsspec URL, optional
            Write the model straight there, which saves a copy of a large one.
        overwrite : bool
            Whether ``out`` may replace a model.
        """
        inputs = {"x": unpaired_x, "y": unpaired_y}
        unpaired = {letter: rows for letter, rows in inputs.items() if rows is not None}
        sources = self._sources(X, y if Y is None else Y)
        return self._fit(
            FitArguments(sources, unpaired, model_of(align_to), out, overwrite, groups, confounds)
        )

    def operator_blocks(self) -> Iterator[sparse.csr_array]:
        """Yield the assembled S as consecutive row blocks, rows and columns in original order."""
        yield from operator_blocks(self._fitted())

    def _method(self, own: SimpleNamespace) -> NCCAMethod:
        return NCCAMethod(
            neighborhoods=self._neighborhoods(own),
            space=_space(own),
            balance=own.balance,
            assemble=own.keep_operator or own.operator == "assembled",
            keep_operator=own.keep_operator,
            blend=own.blend,
            skip_localised=own.skip_localised,
            hidden=own.blend_hidden,
        )

    def _wide(self, own: SimpleNamespace, method: NCCAMethod) -> Wide | None:
        return method.space.wide(own.n_components)


def _space(own: SimpleNamespace) -> Space:
    if own.blend == 1 and (own.space == "pca" or own.keep_operator):
        raise InputError(
            "blend=1 gives the variates of a learned space, and forms no S. Use "
            "space='cca', 'linear' or 'kernel' without keep_operator, or a smaller blend."
        )
    if own.space_hidden and own.space not in ("cca", "linear"):
        raise InputError("space_hidden is for space='cca' or 'linear'. Use one of those, or 0.")
    for name in ("space_dims", "space_rank"):
        settings.whole(name, getattr(own, name) or own.n_components, lowest=own.n_components)
    return Space(
        kind=own.space,
        ridges=own.space_ridge,
        power=own.space_power,
        dims=own.space_dims,
        rank=own.space_rank,
        bandwidth=own.space_bandwidth,
        rounds=own.space_rounds,
        alone=own.blend == 1,
        hidden=own.space_hidden,
    )
