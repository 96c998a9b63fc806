"""Measures of an embedding's quality, and the HTML report."""

import lazy_loader

# Imported on first use, so that a measure does not load the report's libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
