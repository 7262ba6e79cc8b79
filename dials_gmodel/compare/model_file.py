"""Atomic models in PDB or mmCIF files, through iotbx."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import iotbx.cif
import iotbx.pdb
from cctbx.array_family import flex
from cctbx.eltbx import xray_scattering

from dials_gmodel.arrays import FloatArray
from dials_gmodel.io.merged import reading

LARGEST_MODEL = 1 << 30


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
