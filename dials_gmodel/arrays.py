"""Names for the array types, and what is often done with arrays and with records of them."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]
Pair = tuple[FloatArray, FloatArray]


Record = TypeVar("Record", bound=NamedTuple)


def rows_of(record: Record, rows: Any) -> Record:
    """Return the same rows of each column of a record."""
    return record._make(column[rows] for column in record)


def joined(*records: Record) -> Record:
    """Put the columns of some records end to end."""
    return records[0]._make(map(np.concatenate, zip(*records, strict=True)))


def nearest(values: FloatArray, rising: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return which of some `rising` numbers is nearest to each value, and how far it is."""
    which = np.searchsorted((rising[1:] + rising[:-1]) / 2, values)
    return which, np.abs(values - rising[which])


def unbroken_runs(numbers: IntArray) -> list[IntArray]:
    """Split rising whole numbers wherever some are missing."""
    return np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
