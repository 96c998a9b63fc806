"""The methods that the paper compares NCCA with, on the same estimator surface."""

import lazy_loader

# Imported on first use, so that a worker that runs their tasks does not load scikit-learn.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
