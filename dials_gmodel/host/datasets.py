"""Read any reflection file, DIALS' own included, as merged data."""

from __future__ import annotations

from collections.abc import Sequence

import gemmi

from dials_gmodel.files import require_file
from dials_gmodel.host.dials_table import read_dials_table
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.reflections.observations import merge
from dials_gmodel.reflections.reading import LARGEST_FILE, read_rows


def is_dials_table(path: str) -> bool:
    """Tell whether a file begins like a DIALS reflection table."""
    with open(path, "rb") as stream:
        start = stream.read(256)
    return b"reflection_table" in start


def read_dataset(
    path: str,
    labels: Sequence[str] = (),
    unit_cell: Sequence[float] | None = None,
    experiment_files: Sequence[str] = (),
) -> Dataset:
    """Read and merge any supported reflection file. Raise InputError if that cannot be done."""
    require_file(path, LARGEST_FILE)
    rows = (
        read_dials_table(path, list(experiment_files)) if is_dials_table(path) else read_rows(path)
    )
    if unit_cell:
        rows.cell = gemmi.UnitCell(*unit_cell)
    return merge(path, rows, labels)
