"""The decorators for pixel and shoebox loops, and the loops over one vector that they share.

Those compile far faster than NumPy's forms, and keep to the vector's type.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from dials_gmodel import code_cache
from dials_gmodel.arrays import FloatArray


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
    options["no_cfunc_wrapper"] = True
    entry = numba.njit(**options)(function)
    try:
        entry._cache = code_cache.SharedCache(function)
    except (AttributeError, ImportError, TypeError):  # this numba has changed what that relies on
        entry.enable_caching()
    # Unpacking Python's arguments is much of the compiling, and a loop that another calls has none.
    loop: Any = functools.partial(entry)
    loop.inner = numba.njit(no_cpython_wrapper=True, **options)(function)
    loop._numba_type_ = numba.types.Dispatcher(loop.inner)
    return cast(Function, loop)


@compiled_lean
def fill(values: FloatArray, value: float) -> None:
    """Set every element."""
    for i in range(values.size):
        values[i] = value


@compiled_lean
def copy_into(target: FloatArray, source: FloatArray) -> None:
    """Copy `source` to the front of `target`."""
    for i in range(source.size):
        target[i] = source[i]


@compiled_lean
def multiply(values: FloatArray, factor: Any) -> None:
    """Multiply every element, in place."""
    for i in range(values.size):
        values[i] *= factor


@compiled_lean
def add_times(target: FloatArray, factor: Any, source: FloatArray) -> None:
    """Add a multiple of the front of `source` to `target`."""
    for i in range(target.size):
        target[i] += factor * source[i]


@compiled_lean
def total(values: FloatArray) -> float:
    """Return the sum."""
    result = np.float32(0)
    for i in range(values.size):
        result += values[i]
    return float(np.float64(result))


@compiled_lean
def dot(a: FloatArray, b: FloatArray) -> float:
    """Return the scalar product. At these sizes a call to BLAS would cost more."""
    result = np.float32(0)
    for i in range(a.size):
        result += a[i] * b[i]
    return float(np.float64(result))
