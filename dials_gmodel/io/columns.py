"""The columns and flags of DIALS' reflection tables, as arrays."""

from typing import Any

import numpy as np
from dials.array_family import flex
from dxtbx import flumpy

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair
from dials_gmodel.io.dials_types import Table

OUTCOME, REMOVED, SHORTFALL = "background.outcome", "background.removed", "background.shortfall"
UNINFORMATIVE, LIGHT, FRACTION = "background.uninformative", "background.light", "profile.fraction"


def column(table: Table, name: str, otherwise: float | None = None) -> FloatArray:
    """Return a column, without copying where possible. If it is absent, all are `otherwise`."""
    if otherwise is not None and name not in table:
        return np.full(len(table), otherwise)
    if name == "bbox":
        return table[name].as_int().as_numpy_array().reshape(-1, 6)
    if name == "miller_index":
        return flumpy.to_numpy(table[name].as_vec3_double()).astype(np.int32)
    return flumpy.to_numpy(table[name])


def intensities(table: Table, kind: str) -> Pair:
    """Return the values and the variances of one kind: sum, prf or scale."""
    return column(table, f"intensity.{kind}.value"), column(table, f"intensity.{kind}.variance")


def flagged(table: Table, flag: str) -> BoolArray:
    """Tell which rows have a flag; or any part of it, such as of `integrated`."""
    return table.get_flags(getattr(table.flags, flag), all=False).as_numpy_array()


def changed(table: Table) -> BoolArray:
    """Tell from which rows more was removed than the counting noise of the sum."""
    removed = np.nan_to_num(column(table, REMOVED, 0))
    counts = column(table, "intensity.sum.value") + column(table, "background.sum.value") - removed
    return removed**2 > np.abs(counts) + 1


def shoebox_places(table: Table) -> IntArray:
    """Return the `Places` of the shoeboxes. The bbox column can be out of step with them."""
    bbox = table["shoebox"].bounding_boxes().as_int().as_numpy_array().reshape(-1, 6)
    return np.column_stack(
        [table["shoebox"].panels().as_numpy_array(), bbox[:, [0, 2, 4, 5]]]
    ).astype(np.int64)


def write(table: Table, name: str, values: FloatArray) -> None:
    """Set a column of real numbers."""
    table[name] = flex.double(np.ascontiguousarray(values, float))


def by_gmodel(columns: Any) -> bool:
    """Tell whether our gmodel made a table. Our glm and DIALS' gmodel each lack a column."""
    names = "background.scale", OUTCOME
    if not all(name in columns for name in names):
        return False
    return any((columns[names[0]] > 0) & (columns[names[1]] > 0))
