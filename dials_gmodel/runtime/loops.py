"""Loops over one vector. They compile far faster than NumPy's forms, and keep to its type."""

from __future__ import annotations

from typing import Any

import numpy as np

from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.compiled import compiled_lean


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
