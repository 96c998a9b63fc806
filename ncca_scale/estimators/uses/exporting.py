"""A model for other runtimes."""

from ncca_scale import settings, storage
from ncca_scale.estimators.uses.holder import ModelHolder
from ncca_scale.exporting.model import export


class Exporting(ModelHolder):
    def export(
        self,
        out: storage.PathLike,
        *,
        view: str | int = "x",
        dtype: str = "float32",
        overwrite: bool = False,
    ) -> None:
        """Write a view's map as an ONNX model, with its preprocessing. It needs the onnx extra.

        A view that is embedded by its neighbours has to be made `compact` first.

        Parameters
        ----------
        out : path or fsspec URL
            Ends in ``.onnx``. The model takes ``rows``, and ``confounds`` if the fit had any, and
            gives ``embedding`` and ``query_vectors``. Its metadata names their columns.
        view : str or int
        dtype : {"float32", "float64"}
            Of the inputs.
        overwrite : bool
            Whether ``out`` may replace an earlier export.
        """
        dtype = settings.one_of("dtype", dtype, ("float32", "float64"))
        export(self._driver(view), out, self._read_options, dtype, overwrite)
