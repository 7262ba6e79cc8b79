"""The decorator for pixel and shoebox loops."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dials_gmodel.runtime import code_cache


def _import_numba() -> Any:
    """numba uses `coverage` if it is installed, and fails on the old one in Debian 12."""
    hidden = sys.modules.setdefault("coverage", None) is None  # type: ignore[arg-type]
    try:
        return importlib.import_module("numba")
    finally:
        if hidden:
            del sys.modules["coverage"]


numba = _import_numba()

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


# An array that a loop names is counted as a reference, which in a small loop is much of the work.
_SWITCHES = ["_nrt"] if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt") else []


def compiled(function: Function) -> Function:
    """Compile `function` on its first call, unless `code_cache` holds the result."""
    return _compiled(function, _OPTIONS | dict.fromkeys(_SWITCHES, True))


def compiled_lean(function: Function) -> Function:
    """Do as `compiled`, for a loop that neither makes nor returns an array, nor is returned one."""
    return _compiled(function, _OPTIONS | dict.fromkeys(_SWITCHES, False))


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    if not function.__module__.startswith("dials_gmodel."):
        return cast(Function, numba.njit(**options)(function))
    try:
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = code_cache.SharedCache(function)
    except (AttributeError, ImportError, TypeError):  # this numba has changed what that relies on
        dispatcher = numba.njit(cache=True, **options)(function)
    return cast(Function, dispatcher)
