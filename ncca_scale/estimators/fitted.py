"""All that a fitted estimator of two views can do. Each job has its file in `uses`."""

from typing import Any

from sklearn.base import TransformerMixin

from ncca_scale.estimators.uses.holder import VIEWS
from ncca_scale.estimators.uses.transforming import Transforming

__all__ = ["VIEWS", "Fitted"]


class Fitted(TransformerMixin, Transforming):
    def transform(self, X: Any) -> Any:
        """Embed rows of view x, as float32. Chunked input gives a lazy dask array."""
        return self._driver("x").to_array(X, self._read_options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
