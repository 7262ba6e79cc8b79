"""The decorator for pixel and shoebox loops."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dials_gmodel import code_cache


def _import_numba() -> Any:
    """numba uses `coverage` if it is installed, and fails on the old one in Debian 12."""
    hidden = sys.modules.setdefault("coverage", None) is None  # type: ignore[arg-type]
    try:
        return importlib.import_module("numba")
    finally:
        if hidden:
            del sys.modules["coverage"]


numba = _import_numba()
# A family of processors, not this one, so that other machines can run the same code.
numba.config.CPU_NAME, numba.config.CPU_FEATURES = code_cache.targets()[0], ""

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: Function) -> Function:
    """Compile `function` on its first call, unless `code_cache` holds the result."""
    if not function.__module__.startswith("dials_gmodel."):
        return cast(Function, numba.njit(**_OPTIONS)(function))
    try:
        dispatcher = numba.njit(**_OPTIONS)(function)
        dispatcher._cache = code_cache.SharedCache(function)
    except (AttributeError, TypeError):  # this numba has changed what that relies on
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    return cast(Function, dispatcher)
