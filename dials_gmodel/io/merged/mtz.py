"""MTZ files: choose the measurements, sum Mosflm's partials, and write a copy."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from cctbx import miller
from cctbx.array_family import flex
from iotbx import mtz as iotbx_mtz

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.io.merged.observations import Choice, CutShortError, Observations, sum_parts
from dials_gmodel.io.merged.symmetry import Symmetry, as_indices, as_miller, cell_of

MTZ_SIGMA_TYPES = {"J": "Q", "K": "M", "F": "Q", "G": "L"}  # by the type of the value
MTZ_CALCULATED = re.compile(
    r"^[FI][-_]?C($|[-_(\d])|CALC|MODEL|MASK|FWT|2FO|FOFC|FO-FC|^FAN|^FOM|^FEM|^FB($|_)",
    re.IGNORECASE,
)
MTZ_DIFFERENCE = re.compile(
    r"^(F_?)?ANOM?($|[-_])|DANO|DIFF|DEL[TF]|^D[FI]($|[-_])|^FA$", re.IGNORECASE
)
WHOLE = (0.9, 1.1)  # the total fraction of a set of parts; wider lets incomplete ones bias the sum
SIGMA_TYPES = "QML"
GMODEL_MARK = "Integrated with background.algorithm=gmodel"  # a line of the history
SYMMETRY = "M_ISYM"  # as iotbx spells M/ISYM; 256 is added to it for a partial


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
    mtz = iotbx_mtz.object(str(path))
    types = dict(zip(mtz.column_labels(), mtz.column_types(), strict=True))

    def raw(label: str) -> FloatArray:
        return mtz.get_column(label).extract_values(float("nan")).as_numpy_array()

    hkl = as_indices(mtz.extract_miller_indices())
    cells = (cell_of(crystal.unit_cell_parameters()) for crystal in reversed(mtz.crystals()))
    cell = next(filter(None, cells), None)
    name = "unmerged MTZ" if mtz.n_batches() else "MTZ"
    rows = Observations(name, hkl, _choices(list(types.items())), raw, cell, mtz.space_group())
    rows.by_gmodel = GMODEL_MARK in list(map(str.strip, mtz.history()))
    if {SYMMETRY, "BATCH", "FRACTIONCALC"} <= types.keys() and (raw(SYMMETRY) >= 256).any():
        whole = _wholes(hkl, raw(SYMMETRY), raw("BATCH"))
        fraction = np.bincount(whole, np.nan_to_num(raw("FRACTIONCALC")))[whole]
        good = (raw(SYMMETRY) < 256) | ((fraction > WHOLE[0]) & (fraction < WHOLE[1]))
        if "FLAG" in types:  # Mosflm's mark on a bad spot
            good &= np.bincount(whole, raw("FLAG") != 0)[whole] == 0
        rows.column = lambda label: sum_parts(raw(label), whole, good, types[label] in SIGMA_TYPES)
        rows.summed_parts = int(good.sum()) - np.unique(whole[good]).size
    return rows


def _wholes(hkl: IntArray, flag: FloatArray, batch: FloatArray) -> IntArray:
    """Number the reflections: parts of one have the same index and flag, on successive images."""
    order = np.lexsort((batch, flag, *hkl.T))
    same = ~np.diff(np.column_stack([hkl, flag])[order], axis=0).any(axis=1)
    goes_on = same & (np.diff(batch[order]) == 1) & (flag[order][1:] >= 256)
    whole = np.empty(len(order), int)
    whole[order] = np.append(0, np.cumsum(~goes_on))
    return whole


def _choices(columns: Sequence[tuple[str, str]]) -> list[Choice]:
    """Pair each measured value with the sigma that is named after it, or else follows it."""
    types = dict(columns)
    found: dict[str, list[tuple[str, str | None]]] = {kind: [] for kind in MTZ_SIGMA_TYPES}
    for (label, kind), (following, _) in zip(columns, [*columns[1:], ("", "")], strict=True):
        if kind in found and not MTZ_DIFFERENCE.search(label):
            names = (f"SIG{label}", f"sig{label}", f"Sig{label}", following)
            sigma = next((n for n in names if types.get(n) == MTZ_SIGMA_TYPES[kind]), None)
            # An amplitude with a phase and no sigma is a map's or a model's.
            phased = types.get(following) == "P" or any(
                t == "P" and n.endswith(label) for n, t in columns
            )
            if sigma or not (MTZ_CALCULATED.search(label) or phased):
                found[kind].append((label, sigma))
    choices = []
    for kind, pairs in found.items():
        size = 2 if kind in "KG" else 1
        choices += [
            Choice(kind in "JK", tuple(pairs[i : i + size])) for i in range(0, len(pairs), size)
        ]
    return sorted(choices, key=lambda choice: choice.pairs[0][1] is None)


def without(source: Path | None, data: Dataset, dropped: IntArray) -> Any:
    """Return an MTZ object without some reflections: a copy of the `source`, or else the data."""
    symmetry = Symmetry(data.hall_symbol)
    if source is not None:
        mtz = iotbx_mtz.object(str(source))
    else:
        assert data.cell is not None
        unique = miller.set(symmetry.crystal(data.cell), as_miller(data.hkl), False).map_to_asu()
        mtz = iotbx_mtz.object().set_space_group_info(unique.space_group_info())
        mtz.set_hkl_base(unique.unit_cell())
        dataset = mtz.add_crystal("crystal", "project", unique.unit_cell()).add_dataset("merged", 0)
        for measured, label, types in (
            (data.intensity, "IMEAN", "JQ"),
            (data.amplitude, "F", "FQ"),
        ):
            if measured is not None:
                array = unique.array(*(flex.double(np.ascontiguousarray(a)) for a in measured))
                dataset.add_miller_array(
                    array.select(flex.bool(np.isfinite(measured.value))), label, types
                )
    keys = symmetry.keys(as_indices(mtz.extract_miller_indices()))
    mtz.delete_reflections(
        flex.size_t(np.flatnonzero(np.isin(keys, symmetry.keys(dropped))).tolist())
    )
    return mtz
