"""All that a fitted estimator can do. Each job has its file in `uses`."""

from typing import Any

from sklearn.base import TransformerMixin

from ncca_scale.estimators.uses.display import Display
from ncca_scale.estimators.uses.explaining import Explaining
from ncca_scale.estimators.uses.exporting import Exporting
from ncca_scale.estimators.uses.pairing import Pairing
from ncca_scale.estimators.uses.predicting import Predicting
from ncca_scale.estimators.uses.revising import Revising


class Fitted(TransformerMixin, Predicting, Explaining, Pairing, Revising, Exporting, Display):
    def transform(
        self, X: Any, *, view: str | int = "x", confounds: Any = None, groups: Any = None
    ) -> Any:
        """Embed rows of one view, as float32. Chunked input gives a lazy dask array.

        xarray input gives a DataArray along its samples and ``component``.

        Parameters
        ----------
        X : array, data frame, sparse matrix or path
        view : str or int
            Its name, or its number from 0.
        confounds : optional
            Those of these rows, if the fit had any. By default, their own columns of those names.
        groups : optional
            Those of these rows, which no window of lags crosses. By default the recordings of a
            list, or the rows' own columns of the names that the fit was given.
        """
        return self._embedded(X, view, confounds, groups)

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and embed the rows of view x."""
        fitted = self.fit(X, y, **fit_params)  # type: ignore[attr-defined]
        return fitted.transform(X, **{k: fit_params.get(k) for k in ("confounds", "groups")})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
