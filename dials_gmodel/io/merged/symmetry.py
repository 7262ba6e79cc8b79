"""Cells and space groups, through cctbx, for arrays of Miller indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from cctbx import crystal, miller, sgtbx, uctbx
from dials.array_family import flex

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.ice.dataset import index_keys

Cell = Sequence[float]  # a, b and c in Å, then α, β and γ in degrees
OBLIQUITY_DEG = 5.0  # within which a lattice can twin as if it had a higher symmetry
MOST_LISTED = 150_000  # reflections


def cell_of(cell: Any) -> tuple[float, ...] | None:
    """Return the parameters of a cell, or None if it is no crystal's."""
    try:
        checked = uctbx.unit_cell(tuple(cell.parameters() if hasattr(cell, "parameters") else cell))
    except (TypeError, ValueError, RuntimeError):
        return None
    return tuple(checked.parameters()) if checked.volume() > 1.001 else None


def group_named(name: Any) -> Any:
    """Return the cctbx space group with this symbol or number, or None."""
    try:
        return sgtbx.space_group_info(str(name)).group()
    except (RuntimeError, ValueError):
        return None


def group_of(operations: Sequence[str]) -> Any:
    """Return the cctbx space group that has these operations, such as -x,y+1/2,-z; or None."""
    group = sgtbx.space_group()
    try:
        for operation in operations:
            group.expand_smx(operation)
    except (RuntimeError, ValueError):
        return None
    return group.make_tidy() if operations else None


def lattice_keys(symmetry: Any, hkl: IntArray) -> IntArray:
    """Return a key that is shared by all indices that any twin law or reindexing could relate."""
    to_reduced = symmetry.change_of_basis_op_to_niggli_cell()
    cell = symmetry.unit_cell().change_basis(to_reduced)
    reduced = np.rint(hkl @ np.reshape(to_reduced.c_inv().r().as_double(), (3, 3)))
    return Symmetry(cell.lattice_symmetry_group(max_delta=OBLIQUITY_DEG)).keys(reduced)


def inv_d_of(cell: Cell, hkl: IntArray) -> FloatArray:
    """Return 1/d in 1/Å."""
    reciprocal = np.reshape(uctbx.unit_cell(tuple(cell)).fractionalization_matrix(), (3, 3))
    return np.linalg.norm(hkl @ reciprocal, axis=1)


class Symmetry:
    """The operations of a space group, or of its Hall symbol; of P1 if there is none."""

    def __init__(self, group: Any = None):
        self.group = sgtbx.space_group(group or "P 1")
        operations = self.group.build_derived_point_group().all_ops()
        self.rotations = [np.reshape(op.r().num(), (3, 3)) for op in operations]

    def keys(self, hkl: IntArray) -> IntArray:
        """Return for each index one key, shared by all its symmetry and Friedel mates."""
        keys = np.zeros(len(hkl), np.int64)
        wide = hkl.astype(np.int64)
        for rotation in self.rotations:
            np.maximum(keys, np.abs(wide @ index_keys(rotation)), out=keys)
        return keys

    def classify(self, hkl: IntArray) -> list[IntArray]:
        """Return each index's ε, whether it is centric, and whether it is absent."""
        indices = as_miller(hkl)
        group = self.group
        tests = group.epsilon, group.is_centric, group.is_sys_absent
        return [test(indices).as_numpy_array() for test in tests]

    def crystal(self, cell: Cell) -> Any:
        """Return cctbx's crystal symmetry, whether or not the cell quite fits the group."""
        return crystal.symmetry(
            tuple(cell),
            space_group=self.group,
            assert_is_compatible_unit_cell=False,
            force_compatible_unit_cell=False,
        )

    def possible(self, cell: Cell, reach: float) -> FloatArray:
        """Return 1/d of every unique reflection out to `reach`.

        Beyond the first `MOST_LISTED` they are spread smoothly, as a volume and a surface.
        """
        symmetry = self.crystal(cell)
        laue = self.group.build_derived_patterson_group()
        per_cube = 4 / 3 * np.pi * symmetry.unit_cell().volume() / laue.order_z()
        near = min(reach, (MOST_LISTED / per_cube) ** (1 / 3))
        listed = miller.build_set(symmetry, False, 1 / near).d_star_sq().data().as_numpy_array()
        radius = np.linspace(near, reach, 1000)
        count = per_cube * radius**3 + (listed.size - per_cube * near**3) * (radius / near) ** 2
        return np.append(
            np.sqrt(listed), np.interp(np.arange(listed.size + 0.5, count[-1]), count, radius)
        )


def as_indices(indices: Any) -> IntArray:
    """Convert cctbx's Miller indices."""
    return np.asarray(
        indices.as_vec3_double().as_double().as_numpy_array().reshape(-1, 3), np.int32
    )


def as_miller(hkl: IntArray) -> Any:
    """Undo `as_indices`."""
    return flex.miller_index(*(flex.int(np.ascontiguousarray(index, np.int32)) for index in hkl.T))
