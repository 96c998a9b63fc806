"""Nonparametric canonical correlation analysis for data that does not fit in memory.

The public surface is this module, `baselines`, `datasets`, `errors` and `evaluation`.
"""

import lazy_loader

# Imported on first use, so that the command line and the workers start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
