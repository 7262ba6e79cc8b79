"""The free set of dials_gmodel.compare, and the models that it reads."""

import numpy as np
import pytest
from cctbx import crystal
from cctbx.array_family import flex

from dials_gmodel.compare.refinement import free_flags, reference_flags, write_shaken
from dials_gmodel.compare.target import scatterers
from dials_gmodel.io.merged.symmetry import as_indices

ORTHORHOMBIC = crystal.symmetry((45, 52, 61, 90, 90, 90), "P212121")


def write_flags(path, indices, flags):
    array = indices.array(flex.int(np.asarray(flags, np.int32)))
    array.as_mtz_dataset("FreeR_flag").mtz_object().write(str(path))
    return path


@pytest.mark.parametrize(
    ("cell", "group", "law"),
    [
        ((80, 80, 100, 90, 90, 120), "R3:H", [[0, 1, 0], [1, 0, 0], [0, 0, -1]]),
        ((70, 70, 50, 90, 90, 90), "I4", [[0, 1, 0], [1, 0, 0], [0, 0, -1]]),
        ((40, 50, 60, 90, 90.8, 90), "P21", [[1, 0, 0], [0, -1, 0], [0, 0, -1]]),
        ((104.4, 50, 40, 90, 112.5, 90), "C2", [[-1, 0, 0], [0, -1, 0], [-2, 0, 1]]),
    ],
)
def test_twin_mates_share_a_set(cell, group, law):
    symmetry = crystal.symmetry(cell, group)
    hkl = as_indices(symmetry.build_miller_set(False, 2.5).indices())
    mates = hkl @ np.array(law)
    flags = free_flags(hkl, symmetry, None)
    np.testing.assert_array_equal(flags, free_flags(mates, symmetry, None))
    assert np.mean(flags == 0) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("value", [0, 1])
def test_flags_that_are_all_alike_are_no_free_set(tmp_path, value):
    indices = ORTHORHOMBIC.build_miller_set(False, 3.0)
    assert (
        reference_flags(write_flags(tmp_path / "a.mtz", indices, [value] * indices.size())) is None
    )


@pytest.mark.parametrize("sets", [2, 10, 20])
def test_the_users_sets_are_kept_and_extended(tmp_path, rng, sets):
    known, every = (ORTHORHOMBIC.build_miller_set(False, d) for d in (3.0, 2.2))
    theirs = (
        rng.integers(sets, size=known.size()) if sets > 2 else rng.uniform(size=known.size()) < 0.1
    )
    path = write_flags(tmp_path / "a.mtz", known, theirs)
    ours = free_flags(as_indices(known.indices()), ORTHORHOMBIC, path)
    np.testing.assert_array_equal(ours, theirs if sets > 2 else ~theirs)
    extended = free_flags(as_indices(every.indices()), ORTHORHOMBIC, path)
    assert np.mean(extended == 0) == pytest.approx(np.mean(ours == 0), abs=0.02)


@pytest.mark.parametrize(
    ("name", "atoms", "left_out"), [("five_letter_ligand.cif", 2, 0), ("unknown_atom.pdb", 1, 1)]
)
def test_models_as_the_pdb_gives_them(shared, tmp_path, name, atoms, left_out):
    structure, unknown = scatterers(shared / "awkward" / name)
    assert (structure.scatterers().size(), unknown) == (atoms, left_out)
    write_shaken(shared / "awkward" / name, tmp_path / "shaken.cif")
    assert scatterers(tmp_path / "shaken.cif")[0].scatterers().size() == atoms
    assert ("A1ABC" in (tmp_path / "shaken.cif").read_text()) == (not left_out)
