"""The decorator for pixel and shoebox loops."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast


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


def compiled(function: Function) -> Function:
    """Compile `function` on its first call, and keep the result on disk if possible.

    numba caches beside the source, or in the user's cache folder if the installation is
    read-only. Where neither can be written, every process compiles afresh.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))
