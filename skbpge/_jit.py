"""Numba, the extra ``fast``: imported only for a job large enough to repay it."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any


def loops(module: str) -> ModuleType | None:
    """Return one of this package's compiled modules, or None without Numba."""
    try:
        importlib.import_module("numba")
    except ImportError:
        return None
    return importlib.import_module(module, __package__)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a loop that frees the GIL, cached on disk where that can be written."""
    import numba

    options: Any = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
