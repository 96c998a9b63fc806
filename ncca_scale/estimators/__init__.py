"""Private: the scikit-learn surface. Import the estimators from `ncca_scale`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "linear": ["CCA", "PLCCA"],
        "multiview": ["MultiNCCA", "MultiNCCACV"],
        "ncca": ["NCCA"],
        "tuned": ["NCCACV"],
    },
)
