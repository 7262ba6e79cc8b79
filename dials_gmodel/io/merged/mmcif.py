"""Structure-factor mmCIF files, merged or not, through iotbx."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.io.merged.formats import read_shelx_text
from dials_gmodel.io.merged.observations import Choice, CutShortError, Observations
from dials_gmodel.io.merged.symmetry import group_named, group_of

CIF_CHOICES = [
    Choice(True, (("intensity_meas", "intensity_sigma"),)),
    Choice(True, (("F_squared_meas", "F_squared_sigma"),)),
    Choice(True, (("intensity_net", "intensity_sigma"),)),
    Choice(True, (("intensity_prf", "intensity_prf_sigma"),)),
    Choice(True, (("intensity_sum", "intensity_sum_sigma"),)),
    Choice(True, (("pdbx_I_plus", "pdbx_I_plus_sigma"), ("pdbx_I_minus", "pdbx_I_minus_sigma"))),
    Choice(False, (("F_meas_au", "F_meas_sigma_au"),)),
    Choice(False, (("F_meas", "F_meas_sigma"),)),
    Choice(False, (("pdbx_F_plus", "pdbx_F_plus_sigma"), ("pdbx_F_minus", "pdbx_F_minus_sigma"))),
]
TABLES = ("_refln.", "_refln_", "_diffrn_refln.", "_pdbx_diffrn_unmerged_refln.")
CELLS = ("_cell.", "_pdbx_diffrn_unmerged_cell.cell_")
CELL_NAMES = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
# Each of these is spelt with a dot in mmCIF, and with an underscore in older and core CIF.
GROUP_NAMES = (
    "_symmetry.space_group_name_H-M",
    "_space_group.name_H-M_alt",
    "_space_group.name_H-M_full",
    "_symmetry.Int_Tables_number",
    "_space_group.IT_number",
)
HALL_NAMES = ("_space_group.name_Hall", "_symmetry.space_group_name_Hall")
OPERATIONS = ("_space_group_symop.operation_xyz", "_symmetry_equiv.pos_as_xyz")
SHELX_FILES = ("_shelx.hkl_file", "_iucr.refine_reflections_details")
LATTICE = "_pdbx_diffrn_unmerged_cell.Bravais_lattice"

Block = Callable[[str], Sequence[str]]  # the values of a tag, in any case; none if it is absent


def _blocks(path: Path) -> Iterator[Block]:
    from iotbx import cif

    try:
        model = cif.reader(file_path=str(path)).model()
    except Exception as error:
        if "number of data items" in str(error) or "not a multiple" in str(error):
            raise CutShortError from None
        raise

    def lookup(block: Any) -> Block:
        return lambda tag: [value] if isinstance(value := block.get(tag, []), str) else value

    yield from map(lookup, model.values())


def _numbers(words: Sequence[str]) -> FloatArray:
    return np.fromiter(
        (np.nan if word in "?." else float(word.strip("'\"").partition("(")[0]) for word in words),
        float,
        len(words),
    )


def read_mmcif(path: Path) -> Observations:
    """Read the first table that has measurements. Any block may give the cell and space group."""
    blocks = list(_blocks(path))
    for block in blocks:
        for table in TABLES:
            choices = [
                Choice(kind, tuple((v, s if len(block(f"{table}{s}")) else None) for v, s in pairs))
                for kind, pairs in CIF_CHOICES
                if all(len(block(table + value)) for value, _ in pairs)
            ]
            if choices:
                return _observations(block, table, choices, [block, *blocks])
    for block in blocks:
        if text := _first(SHELX_FILES, [block]):
            rows = read_shelx_text(text[0].strip(";").strip("\n") + "\n", "SHELX in a CIF")
            rows.cell, rows.space_group = _symmetry([block, *blocks])
            return rows
    raise ValueError("it has no usable column of measured intensities or amplitudes")


def _first(tags: Sequence[str], blocks: list[Block]) -> list[str]:
    """Return the values of the first of these tags that any block has, in either spelling."""
    spellings = (name for tag in tags for name in (tag, tag.replace(".", "_")))
    found = (block(name) for name in spellings for block in blocks)
    return next(([word.strip("'\"") for word in values] for values in found if len(values)), [])


def _symmetry(blocks: list[Block]) -> tuple[Any, Any]:
    def first(tag: str) -> str:
        return next(iter(_first([tag], blocks)), "?")

    cells = (_numbers([first(prefix + name) for name in CELL_NAMES]) for prefix in CELLS)
    cell = next((tuple(cell) for cell in cells if np.isfinite(cell).all()), None)
    names = [*map(first, GROUP_NAMES), *(f"Hall: {first(tag)}" for tag in HALL_NAMES)]
    group = next(filter(None, map(group_named, names)), None)
    # DIALS names no space group for unscaled data, but the lattice tells which are absent.
    group = group or group_of(_first(OPERATIONS, blocks))
    return cell, group or group_named(f"Hall: {first(LATTICE)[1:]} 1")


def _observations(
    block: Block, table: str, choices: list[Choice], blocks: list[Block]
) -> Observations:
    cell, group = _symmetry(blocks)
    hkl = np.column_stack([_numbers(block(f"{table}index_{index}")) for index in "hkl"])
    return Observations(
        "mmCIF",
        hkl.astype(np.int32),
        choices,
        lambda label: _numbers(block(table + label)),
        cell,
        group,
    )
