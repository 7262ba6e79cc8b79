"""Compare two integrations of the same reflections."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from dials.array_family import flex

from dials_gmodel.arrays import FloatArray
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Table
from dials_gmodel.io.inputs import read_reflections


def summed(path: Path) -> Any:
    """Return the reflections of a file that were integrated by summation."""
    table = read_reflections(str(path))
    return table.select(table.get_flags(table.flags.integrated_sum))


def in_common(first: Any, second: Any) -> tuple[Any, Any]:
    """Return the rows that two tables share, in the same order."""

    def rows(table: Table) -> dict[Any, int]:
        keys = zip(table["id"], table["miller_index"], table["bbox"], strict=True)
        return {key: row for row, key in enumerate(keys)}

    a, b = rows(first), rows(second)
    shared = [key for key in a if key in b]
    return (
        first.select(flex.size_t([a[key] for key in shared])),
        second.select(flex.size_t([b[key] for key in shared])),
    )


def shifts(reference: Any, other: Any) -> FloatArray:
    """Return the change of each summed intensity from `reference`, in its sigmas."""
    change = column(other, "intensity.sum.value") - column(reference, "intensity.sum.value")
    return change / np.sqrt(column(reference, "intensity.sum.variance").clip(1e-12))
