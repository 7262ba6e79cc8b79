"""MTZ, mmCIF, XDS and Scalepack files, through gemmi and iotbx."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from pathlib import Path

import gemmi
import numpy as np

from dials_gmodel.reflections.observations import Choice, Observations

MTZ_SIGMA_TYPES = {"J": "Q", "K": "M", "F": "Q", "G": "L"}  # by the type of the value
MTZ_CALCULATED = re.compile(r"FC|FWT|FMODEL|F-MODEL|2FO|FOFC|DELF|FAN|ICALC|^IC$", re.IGNORECASE)
CIF_CHOICES = [
    Choice(True, (("intensity_meas", "intensity_sigma"),)),
    Choice(True, (("F_squared_meas", "F_squared_sigma"),)),
    Choice(True, (("intensity_net", "intensity_sigma"),)),
    Choice(True, (("pdbx_I_plus", "pdbx_I_plus_sigma"), ("pdbx_I_minus", "pdbx_I_minus_sigma"))),
    Choice(False, (("F_meas_au", "F_meas_sigma_au"),)),
    Choice(False, (("F_meas", "F_meas_sigma"),)),
    Choice(False, (("pdbx_F_plus", "pdbx_F_plus_sigma"), ("pdbx_F_minus", "pdbx_F_minus_sigma"))),
]
PLAIN_INTENSITY = [Choice(True, (("I", "SIGI"),))]


class CutShortError(Exception):
    """The file ends before it should."""


def _tail(path: Path) -> bytes:
    with open(path, "rb") as stream:
        stream.seek(max(path.stat().st_size - 4096, 0))
        return stream.read()


def read_mtz(path: Path) -> Observations:
    """Read a merged or unmerged MTZ file. Its header comes last, so a cut file has none."""
    with open(path, "rb") as stream:
        start = stream.read(20).ljust(20, b"\0")
        order = ">" if start[8] >> 4 == 1 else "<"
        (words,) = struct.unpack(f"{order}i", start[4:8])
        words = struct.unpack(f"{order}q", start[12:20])[0] if words == -1 else words
        if not 20 < words <= path.stat().st_size // 4:
            raise CutShortError
        stream.seek(4 * (words - 1))
        header = stream.read(1 << 20)
    if not re.search(rb"END {77}", header):
        raise CutShortError
    sizes = re.search(rb"NCOL +(\d+) +(\d+)", header)
    if not sizes or int(sizes[1]) * int(sizes[2]) > words:
        raise ValueError("its header claims more data than it holds")
    mtz = gemmi.read_mtz_file(str(path))
    columns = {column.label: column for column in mtz.columns}
    choices = _mtz_choices([(column.label, column.type) for column in mtz.columns])

    def values(label: str) -> np.ndarray:
        array = columns[label].array
        return np.where(array == mtz.valm, np.nan, array)

    cell = mtz.cell if mtz.cell.is_crystal() or not mtz.datasets else mtz.datasets[-1].cell
    name = "unmerged MTZ" if mtz.batches else "MTZ"
    return Observations(name, mtz.make_miller_array(), choices, values, cell, mtz.spacegroup)


def _mtz_choices(columns: Sequence[tuple[str, str]]) -> list[Choice]:
    """Pair each value with the sigma that is named after it, or else follows it."""
    types = dict(columns)
    found: dict[str, list[tuple[str, str | None]]] = {kind: [] for kind in MTZ_SIGMA_TYPES}
    for (label, kind), (following, _) in zip(columns, [*columns[1:], ("", "")], strict=True):
        if kind in found:
            names = (f"SIG{label}", f"sig{label}", f"Sig{label}", following)
            sigma = next((n for n in names if types.get(n) == MTZ_SIGMA_TYPES[kind]), None)
            if sigma or not MTZ_CALCULATED.search(label):
                found[kind].append((label, sigma))
    choices = []
    for kind, pairs in found.items():
        size = 2 if kind in "KG" else 1
        choices += [
            Choice(kind in "JK", tuple(pairs[i : i + size])) for i in range(0, len(pairs), size)
        ]
    return sorted(choices, key=lambda choice: choice.pairs[0][1] is None)


def read_mmcif(path: Path) -> Observations:
    """Read the first block of a structure-factor mmCIF file that has measurements."""
    try:
        blocks = gemmi.as_refln_blocks(gemmi.cif.read_file(str(path)))
    except (ValueError, RuntimeError) as error:
        if "number of values" in str(error):
            raise CutShortError from None
        raise
    for block in (block for block in blocks if block.default_loop is not None):
        labels = {label.lower() for label in block.column_labels()}
        choices = [
            Choice(kind, tuple((v, s if s and s.lower() in labels else None) for v, s in pairs))
            for kind, pairs in CIF_CHOICES
            if all(value.lower() in labels for value, _ in pairs)
        ]
        if choices:
            hkl, column = block.make_miller_array(), block.make_float_array
            return Observations("mmCIF", hkl, choices, column, block.cell, block.spacegroup)
    raise ValueError("it has no usable column of measured intensities or amplitudes")


def read_xds(path: Path) -> Observations:
    """Read XDS_ASCII.HKL, or the like from INTEGRATE or XSCALE."""
    if b"!END_OF_DATA" not in _tail(path):
        raise CutShortError
    xds = gemmi.read_xds_ascii(str(path))
    columns = {"IOBS": np.array(xds.iobs_array), "SIGMA(IOBS)": np.array(xds.sigma_array)}
    cell = gemmi.UnitCell(*xds.cell_constants) if all(xds.cell_constants) else None
    group = gemmi.find_spacegroup_by_number(xds.spacegroup_number or 1)
    choices = [Choice(True, (("IOBS", "SIGMA(IOBS)"),))]
    return Observations(
        "XDS", np.array(xds.miller_array), choices, columns.__getitem__, cell, group
    )


def read_scalepack(path: Path) -> Observations:
    """Read a merged Scalepack file, or an unmerged one, which has no cell."""
    from iotbx.scalepack import merge, no_merge_original_index

    with open(path) as stream:
        is_merged = len(stream.readline().split()) == 1
        # The fields have fixed widths, so a whole line ends at the end of one.
        if len(_tail(path).splitlines()[-1]) not in ((28, 44) if is_merged else range(49, 99)):
            raise CutShortError
        stream.seek(0)
        if is_merged:
            data = merge.reader(stream)
            indices, cell = data.miller_indices, gemmi.UnitCell(*data.unit_cell.parameters())
            info = data.space_group_info
        else:
            data = no_merge_original_index.reader(str(path))
            indices, cell, info = data.original_indices, None, data.space_group_info()
    hkl = indices.as_vec3_double().as_double().as_numpy_array().reshape(-1, 3).astype(np.int32)
    columns = {"I": data.i_obs.as_numpy_array(), "SIGI": data.sigmas.as_numpy_array()}
    group = space_group_of(info.group()) if info else None
    return Observations("Scalepack", hkl, PLAIN_INTENSITY, columns.__getitem__, cell, group)


def space_group_of(group: object) -> gemmi.SpaceGroup | None:
    """Convert a cctbx space group, if gemmi knows its setting."""
    hall = group.type().hall_symbol()  # type: ignore[attr-defined]
    return gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall))
