"""Predicting one view from another."""

from functools import partial
from typing import Any

from ncca_scale import settings, storage
from ncca_scale.embedding.labels import by_sample, fields_of, gets_labels, is_gridded
from ncca_scale.embedding.prediction import predicting_needs, prediction
from ncca_scale.estimators.uses.transforming import Transforming
from ncca_scale.views import is_chunked


class Predicting(Transforming):
    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        view: str | int = "x",
        target: str | int | None = None,
        confounds: Any = None,
        groups: Any = None,
        out: storage.PathLike | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Predict view y, in its own columns and units: after ``normalize``, if that is set.

        The first call tunes a kernel regression on the training pairs that the model keeps, which
        takes up to half a minute.

        Parameters
        ----------
        X : array, data frame, sparse matrix or path
        return_std : bool
            Also return each value's spread. Nine true values in ten lie within 1.645 of them.
        view, target : str or int, optional
            The view that ``X`` holds, and the one to predict: by default the first other.
        confounds : optional
            Those of these rows, if the fit had any.
        groups : optional
            Those of these rows, for a view that has lags. See `transform`.
        out : path or fsspec URL, optional
            Write a .zarr, .npy, .nc, .parquet or .csv file, and return nothing. Spreads follow
            the values, in columns named ``NAME_std``.
        overwrite : bool
            Whether ``out`` may replace an earlier result.

        Returns
        -------
        array, or a pair of arrays
            Of float32, with NaN in a column that was empty in training. Chunked input gives lazy
            dask arrays. A view that was a field is predicted on its grid, as xarray.
        """
        driver, spread = self._driver(view), settings.flag("return_std", return_std)
        making = partial(prediction, driver, other := self._other(view, target), spread)
        if out is not None:
            needs = predicting_needs(driver.model)
            return self._to_file(X, view, out, overwrite, making, confounds, groups, needs)
        values = driver.to_array(X, self._read_options, making, confounds, groups)
        width = values.shape[1] // (1 + spread)
        parts = [values[:, at : at + width] for at in (0, width)[: 1 + spread]]
        if gets_labels(driver, X) or (is_gridded(other) and not is_chunked(X)):
            parts = [by_sample(p, fields_of(other), driver, X, self._read_options) for p in parts]
        elif width == 1 and driver.model.info["views"][other.view].get("flat"):
            parts = [part[:, 0] for part in parts]
        return tuple(parts) if spread else parts[0]

    def predict_x(self, Y: Any, return_std: bool = False, **options: Any) -> Any:
        """Predict view x from view y. The options are those of `predict`."""
        return self.predict(Y, return_std, view="y", target="x", **options)
