"""XDS, Scalepack and SHELX files, through iotbx; and those of CrystFEL."""

import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from iotbx.shelx import hklf

from dials_gmodel.io.merged.observations import Choice, CutShortError, Observations
from dials_gmodel.io.merged.symmetry import as_indices, group_named

PLAIN_INTENSITY = [Choice(True, (("I", "SIGI"),))]


def _tail(path: Path) -> bytes:
    with open(path, "rb") as stream:
        stream.seek(max(path.stat().st_size - 4096, 0))
        return stream.read()


def _intensities(name: str, indices: Any, values: Any, sigmas: Any) -> Observations:
    columns = {"I": values.as_numpy_array(), "SIGI": sigmas.as_numpy_array()}
    return Observations(name, as_indices(indices), PLAIN_INTENSITY, columns.__getitem__)


def read_xds(path: Path) -> Observations:
    """Read XDS_ASCII.HKL, or the like from INTEGRATE or XSCALE."""
    from iotbx.xds import integrate_hkl, read_ascii

    if b"!END_OF_DATA" not in _tail(path):
        raise CutShortError
    lines = path.read_text().splitlines(keepends=True)
    records = sum(line.strip()[:1] not in ("", "!") for line in lines)
    # XDS fills a field that overflows with asterisks, and writes 0 for an unknown space group.
    text = "".join(line for line in lines if "*" not in line or line.startswith("!"))
    text, unknown = re.subn(r"(?m)^(!SPACE_GROUP_NUMBER=) *0$", r"\1 1", text)
    if text.startswith("!FORMAT"):
        xds = read_ascii.reader(io.StringIO(text))
        hkl = as_indices(xds.miller_indices)
        sigmas = xds.sigma_iobs
        number = xds.space_group_number
    else:
        with tempfile.NamedTemporaryFile("w") as copy:
            print(text, end="", file=copy, flush=True)
            (xds := integrate_hkl.reader()).read_file(copy.name)
        hkl = np.array(xds.hkl, np.int32)
        sigmas = xds.sigma
        number = xds.space_group
    # A newer iotbx leaves the misfits out. They count as skipped.
    dropped = (0, max(records - len(hkl), 0))
    hkl = np.pad(hkl, (dropped, (0, 0)), "edge") if len(hkl) else hkl
    columns = {
        name: np.pad(np.array(values), dropped, constant_values=np.nan)[: len(hkl)]
        for name, values in (("IOBS", xds.iobs), ("SIGMA(IOBS)", sigmas))
    }
    choices = [Choice(True, (("IOBS", "SIGMA(IOBS)"),))]
    return Observations(
        "XDS",
        hkl,
        choices,
        columns.__getitem__,
        xds.unit_cell,
        None if unknown else group_named(number),
    )


def read_scalepack(path: Path) -> Observations:
    """Read a merged Scalepack file, or an unmerged one, which has no cell."""
    from iotbx.scalepack import merge, no_merge_original_index

    with open(path) as stream:
        is_merged = len(stream.readline().split()) == 1
        # The fields have fixed widths, so a whole line ends at the end of one.
        if len(_tail(path).splitlines()[-1]) not in ((28, 44) if is_merged else range(49, 99)):
            raise CutShortError
        if not is_merged:
            data = no_merge_original_index.reader(str(path))
            rows = _intensities("Scalepack", data.original_indices, data.i_obs, data.sigmas)
            rows.space_group = (info := data.space_group_info()) and info.group()
            return rows
        # People edit this header by hand, and iotbx insists on its columns.
        stream.readline()
        words = stream.readline().split()
        header = f"    1\n -987\n{''.join(f'{float(word):10.3f}' for word in words[:6])} p1\n"
        data = merge.reader(io.StringIO(header + stream.read()))
    rows = _intensities("Scalepack", data.miller_indices, data.i_obs, data.sigmas)
    rows.cell = data.unit_cell
    rows.space_group = group_named(" ".join(words[6:]) or "none")
    return rows


def read_shelx(path: Path) -> Observations:
    """Read the intensities of an HKLF 4 file, which has neither a cell nor a space group."""
    return read_shelx_text(path.read_text(), "SHELX")


def read_shelx_text(text: str, name: str) -> Observations:
    """Do as `read_shelx`, for the text of such a file."""
    try:
        data = hklf.reader(file_object=io.StringIO(text))
    except Exception:
        if len(text.splitlines()[-1]) < 28:
            raise CutShortError from None
        raise
    return _intensities(name, data.indices(), data.data(), data.sigmas())


def read_crystfel(path: Path) -> Observations:
    """Read a merged list from CrystFEL, which names a point group but no cell."""
    lines = path.read_text().splitlines()
    if "End of reflections" not in lines:
        raise CutShortError
    rows = np.loadtxt(
        lines[3 : lines.index("End of reflections")], usecols=(0, 1, 2, 3, 5), ndmin=2
    )
    columns = {"I": rows[:, 3], "SIGI": rows[:, 4]}
    return Observations(
        "CrystFEL", rows[:, :3].astype(np.int32), PLAIN_INTENSITY, columns.__getitem__
    )
