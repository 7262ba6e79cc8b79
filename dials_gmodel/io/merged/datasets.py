"""Read any reflection file, DIALS' own included, as merged data; and write it without some."""

import contextlib
import tempfile
from collections.abc import Sequence
from pathlib import Path

from dials_gmodel.arrays import IntArray
from dials_gmodel.errors import InputError
from dials_gmodel.files import atomic_write, require_file
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.io.images.hdf5 import SIGNATURE
from dials_gmodel.io.merged import mtz, reading
from dials_gmodel.io.merged.dials_table import read_dials_table
from dials_gmodel.io.merged.observations import merge
from dials_gmodel.io.merged.symmetry import cell_of, group_named


def _start(path: str) -> bytes:
    with contextlib.suppress(Exception), reading.opened(path) as stream:
        return bytes(stream.read(256))
    return b""  # reading it in earnest will say why


def is_dials_table(path: str) -> bool:
    """Tell whether a file begins like a DIALS reflection table."""
    return b"reflection_table" in (start := _start(path)) or start.startswith(SIGNATURE)


def read_dataset(
    path: str,
    labels: Sequence[str] = (),
    unit_cell: Sequence[float] | None = None,
    experiment_files: Sequence[str] = (),
    space_group: str | None = None,
) -> Dataset:
    """Read and merge any supported reflection file. Raise InputError if that cannot be done."""
    require_file(path, reading.LARGEST_FILE)
    if unit_cell and not cell_of(unit_cell):
        raise InputError(f"unit_cell={','.join(f'{x:g}' for x in unit_cell)} is no possible cell.")
    if space_group and not group_named(space_group):
        raise InputError(f"space_group={space_group} is not a known space group.")
    rows = (
        read_dials_table(path, list(experiment_files))
        if is_dials_table(path)
        else reading.read_rows(path)
    )
    rows.cell = unit_cell or rows.cell
    rows.space_group = group_named(space_group) if space_group else rows.space_group
    return merge(path, rows, labels)


def write_without(target: str, source: str, data: Dataset, dropped: IntArray) -> None:
    """Write an MTZ file that lacks some reflections. An MTZ `source` keeps all its columns."""
    if data.cell is None:
        raise InputError(f"Cannot write {target}: {source} has no cell. Give one with unit_cell.")
    with contextlib.ExitStack() as stack:
        plain = (
            stack.enter_context(reading.unpacked(source)) if _start(source)[:4] == b"MTZ " else None
        )
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy.mtz")
        mtz.without(plain, data, dropped).write(str(scratch))
        with atomic_write(target) as stream:
            stream.write(scratch.read_bytes())
