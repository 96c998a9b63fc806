"""Errors and warnings. Each message names the cause and the fix."""

import importlib
from types import ModuleType


class NCCAError(Exception):
    """Base of the errors that this package raises on purpose.

    Examples
    --------
    >>> from ncca_scale import NCCAError, load
    >>> try:
    ...     load("no-such-model")
    ... except NCCAError as error:
    ...     print(type(error).__name__, error.exit_code)
    MissingInputError 2
    """

    exit_code = 1


class InputError(NCCAError, ValueError):
    """The data, a setting or a path cannot be used."""

    exit_code = 2


class MissingInputError(InputError, FileNotFoundError):
    """An input or a model is not where the path says."""


class OutputExistsError(InputError, FileExistsError):
    """Writing would replace something that has to be kept."""


class MissingExtraError(NCCAError, ImportError):
    """An optional dependency is not installed."""

    exit_code = 2


class PlanError(NCCAError, ValueError):
    """The job cannot fit in the workers' memory."""

    exit_code = 3


class StorageError(NCCAError, OSError):
    """A store is full, out of reach, or has a missing or corrupt block."""

    exit_code = 4


class ModelError(NCCAError, ValueError):
    """A stored model is damaged, or newer than this package."""

    exit_code = 4


class ClusterError(NCCAError, RuntimeError):
    """The cluster cannot run the job."""

    exit_code = 5


class NCCAWarning(UserWarning):
    """The job finished, but its result is doubtful.

    Examples
    --------
    >>> import warnings
    >>> from ncca_scale import NCCAWarning
    >>> with warnings.catch_warnings(action="error", category=NCCAWarning):
    ...     pass  # A fit in here raises in place of any doubtful result.
    """


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}. Install it with: pip install 'ncca-scale[{extra}]' "
            f"(in a checkout: pip install '.[{extra}]')."
        ) from error
