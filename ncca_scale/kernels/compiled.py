"""Compiling kernels. Only kernel modules import this, so small jobs never load numba."""

import getpass
import importlib.util
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from ncca_scale.runtime.progress import logger

_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(cache=use_private_cache(), nogil=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any], inlined: bool = True) -> Any:
    """A part of a kernel, compiled into it and cached with it.

    It cannot allocate, and so need not count references, which costs more than a short loop.
    Only a private option says so, which is why pyproject.toml bounds numba's version.
    """
    options: dict[str, Any] = {"_nrt": False, "forceinline": inlined, "no_cpython_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


def routine(function: Callable[..., Any]) -> Any:
    """A `helper` that is too long to be copied to each place that calls it."""
    return helper(function, inlined=False)


def use_private_cache() -> bool:
    """Point numba at a temporary folder of this user's own. Return whether there is one."""
    with suppress(OSError, KeyError):
        uid = os.getuid() if hasattr(os, "getuid") else None
        owner = getpass.getuser() if uid is None else uid
        folder = os.path.join(tempfile.gettempdir(), f"ncca-scale-numba-{owner}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        # The cache holds code, so a folder that someone else could have filled will not do.
        status = os.lstat(folder)
        if uid is None or (status.st_uid == uid and not status.st_mode & 0o022):
            numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = folder  # type: ignore[attr-defined]
            return True
    logger.warning("No writable cache folder: set NUMBA_CACHE_DIR to avoid compiling every time.")
    return False


def ensure_cache() -> None:
    """Give numba a writable cache before importing a library that fails without one."""
    folder = importlib.util.find_spec("pynndescent").submodule_search_locations[0]  # type: ignore[index,union-attr]
    usual = numba.config.CACHE_DIR or folder  # type: ignore[attr-defined]
    if not any(os.access(path, os.W_OK) for path in (usual, os.path.expanduser("~"))):
        use_private_cache()
