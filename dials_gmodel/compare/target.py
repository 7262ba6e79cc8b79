"""A model or a reference, and the change of basis that brings data into its setting."""

import io
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import iotbx.cif
import iotbx.mtz
import iotbx.pdb
import numpy as np
from cctbx import crystal, sgtbx
from cctbx.array_family import flex
from cctbx.eltbx import xray_scattering

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.ice.dataset import trend
from dials_gmodel.io.merged import reading

LARGEST_MODEL = 1 << 30

LENGTH_TOLERANCE, ANGLE_TOLERANCE_DEG = 0.05, 3.0  # wider pass other crystals, to be refused later
# Å: where a rough model with no solvent holds.
MATCH_D = (10.0, 3.0)
LEAST_CORRELATION = 0.2  # several times what another crystal reaches by chance


def _renamed(text: str, names: dict[str, str]) -> str:
    for old, new in names.items():
        text = re.sub(rf"(?<![^\s'\"]){re.escape(old)}(?![^\s'\"])", new, text)
    return text


def _short_names(text: str) -> dict[str, str]:
    """Give each ligand code that is too long for iotbx a stand-in that the file does not hold."""
    if "_atom_site." not in text:
        return {}
    blocks = iotbx.cif.reader(input_string=text).model().values()
    tags = "_atom_site.label_comp_id", "_atom_site.auth_comp_id"
    codes = {
        code for block in blocks for tag in tags for code in block.get(tag, ()) if len(code) > 3
    }
    unused = (name for k in itertools.count() if (name := f"Z{k:02d}") not in text)
    return dict(zip(sorted(codes), unused, strict=False))


def _read(path: Path) -> tuple[Any, dict[str, str]]:
    with reading.short_reading_errors(str(path)), reading.opened(str(path)) as stream:
        if len(content := stream.read(LARGEST_MODEL)) == LARGEST_MODEL:
            raise ValueError(f"it is larger than the limit of {LARGEST_MODEL >> 30} GiB")
        text = b"".join(reading.clean_text(io.BytesIO(content), content[:4])).decode()
        names = _short_names(text)
        model = iotbx.pdb.input(source_info=None, lines=_renamed(text, names).splitlines())
        symmetry = model.crystal_symmetry()
        if not (
            len(model.atoms()) and symmetry and symmetry.unit_cell() and symmetry.space_group_info()
        ):
            raise ValueError(
                "it is no PDB or mmCIF model with a cell, nor a file of DIALS or an MTZ"
            )
    return model, names


def read_model(path: Path) -> Any:
    """Return the iotbx input of a PDB or mmCIF file, however it was saved."""
    return _read(path)[0]


def _scatters(atom: Any) -> bool:
    element = atom.determine_chemical_element_simple()
    return bool(element and xray_scattering.get_standard_label(element.strip(), True, True))


def _known_atoms(model: Any) -> Any:
    hierarchy = model.construct_hierarchy()
    return hierarchy.select(flex.bool(list(map(_scatters, hierarchy.atoms()))), copy_atoms=True)


def scatterers(path: Path) -> tuple[Any, int]:
    """Return a model's cctbx structure, and the atoms of no known element that were left out."""
    model = read_model(path)
    with reading.short_reading_errors(str(path)):
        if not (known := _known_atoms(model)).atoms_size():
            raise ValueError("none of its atoms is of a known element")
        structure = known.extract_xray_structure(crystal_symmetry=model.crystal_symmetry())
    return structure, len(model.atoms()) - known.atoms_size()


def write_moved(path: Path, target: Path, moves: Callable[[int], FloatArray]) -> None:
    """Write as mmCIF the atoms that scatter, moved by x, y and z in Å for each of so many."""
    model, names = _read(path)
    hierarchy = _known_atoms(model)
    xyz = hierarchy.atoms().extract_xyz()
    hierarchy.atoms().set_xyz(xyz + flex.vec3_double(flex.double(moves(len(xyz)))))
    hierarchy.write_mmcif_file(str(target), crystal_symmetry=model.crystal_symmetry())
    target.write_text(_renamed(target.read_text(), {short: code for code, short in names.items()}))


class Target(NamedTuple):
    """What the data are to be indexed like."""

    name: str
    symmetry: Any
    intensities: Any  # a cctbx array, or None

    def operators(self, symmetry: Any) -> list[Any]:
        """Return each change of basis that gives data this cell. Raise InputError if none does."""
        theirs, ours = (s.change_of_basis_op_to_niggli_cell() for s in (self.symmetry, symmetry))
        wanted = self.symmetry.change_basis(theirs).unit_cell()
        cell = symmetry.change_basis(ours).unit_cell()
        found = []
        for numbers in cell.similarity_transformations(
            wanted, LENGTH_TOLERANCE, ANGLE_TOLERANCE_DEG
        ):
            turn = sgtbx.change_of_basis_op(sgtbx.rt_mx(sgtbx.rot_mx(numbers))).inverse()
            if turn.c().r().determinant() > 0:
                found.append(theirs.inverse() * turn.new_denominators(ours) * ours)
        if not found:
            raise InputError(
                f"{self.name} is of another crystal: its cell is {_cell(self.symmetry)}, "
                f"and that of the data is {_cell(symmetry)}."
            )
        return sorted(found, key=lambda operator: not operator.is_identity_op())

    def best_operator(self, data: Any) -> Any:
        """Return the one of the `operators` with which some intensities agree best."""
        operators = self.operators(data.crystal_symmetry())
        if self.intensities is None:
            return operators[0]
        wanted = _normalised(self.intensities)
        scores, pairs = [], 0
        for operator in operators:
            ours, theirs = _normalised(self.in_setting(data, operator)).common_sets(wanted)
            scores.append(flex.linear_correlation(ours.data(), theirs.data()).coefficient())
            pairs = max(pairs, ours.size())
        if max(scores) < LEAST_CORRELATION - 2 / max(pairs, 1) ** 0.5:
            raise InputError(
                f"{self.name} is of another crystal: its intensities have a correlation of "
                f"{max(scores):.2f} with the data."
            )
        return operators[int(np.argmax(np.round(scores, 3)))]

    def in_setting(self, data: Any, operator: Any) -> Any:
        """Return an array, reindexed and merged in this symmetry."""
        moved = data.customized_copy(
            crystal_symmetry=self.symmetry,
            indices=operator.apply(data.indices()),
            anomalous_flag=False,
        )
        return moved.remove_systematic_absences().merge_equivalents().array()


def _cell(symmetry: Any) -> str:
    return " ".join(f"{value:.1f}" for value in symmetry.unit_cell().parameters())


def _normalised(intensities: Any) -> Any:
    chosen = intensities.resolution_filter(*MATCH_D).map_to_asu()
    if not chosen.size():
        return chosen
    values = chosen.data().as_numpy_array()
    relative = values / trend(1 / chosen.d_spacings().data().as_numpy_array(), values)
    return chosen.customized_copy(data=flex.double(np.sqrt(relative.clip(0, 9))), sigmas=None)


def model_target(path: Path) -> Target:
    """Describe a model."""
    structure = scatterers(path)[0]
    calculated = structure.structure_factors(d_min=MATCH_D[1]).f_calc().as_intensity_array()
    return Target(
        path.name,
        crystal.symmetry(structure.unit_cell(), space_group=structure.space_group()),
        calculated,
    )


def reference_arrays(path: Path) -> list[Any]:
    """Return the merged arrays of an MTZ file."""
    with reading.short_reading_errors(str(path)), reading.unpacked(str(path)) as plain:
        if not (arrays := iotbx.mtz.object(str(plain)).as_miller_arrays()):
            raise ValueError("it has no column")
    return list(arrays)


def reference_target(path: Path) -> Target:
    """Describe a reference MTZ file."""
    arrays = reference_arrays(path)
    measured = (a for a in arrays if a.is_xray_intensity_array() or a.is_xray_amplitude_array())
    best = max(measured, key=lambda array: array.sigmas() is not None, default=None)
    data = None if best is None else best.as_intensity_array().average_bijvoet_mates()
    symmetry = arrays[0].crystal_symmetry()
    return Target(
        path.name,
        symmetry,
        None if data is None else data.customized_copy(crystal_symmetry=symmetry),
    )
