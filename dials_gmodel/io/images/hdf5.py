"""HDF5 files: where a master file keeps its frames, and the columns of a reflection table."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def linked_files(path: str) -> list[str]:
    """Return the files reached by external links and virtual data sets, at any depth."""
    waiting = [os.path.abspath(path)]
    for name in waiting:
        with open(name, "rb") as stream:
            if stream.read(len(SIGNATURE)) != SIGNATURE:
                continue
        import h5py

        try:
            with h5py.File(name, "r") as file:
                targets = list(_targets(file, set()))
        except OSError:  # reading its frames will say why
            continue
        for target in targets:
            target = os.path.abspath(os.path.join(os.path.dirname(name), target))
            if target not in waiting and os.path.isfile(target) and os.access(target, os.R_OK):
                waiting.append(target)
    return waiting[1:]


def _targets(group: Any, visited: set[Any]) -> Iterator[str]:
    import h5py

    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
        elif isinstance(link, h5py.HardLink) and (item := group[name]).id not in visited:
            visited.add(item.id)
            if isinstance(item, h5py.Group):
                yield from _targets(item, visited)
            elif isinstance(item, h5py.Dataset) and item.is_virtual:
                yield from (source.file_name for source in item.virtual_sources())


def table_columns(path: Path, names: Collection[str]) -> tuple[dict[str, Any], set[str]]:
    """Return those of these columns that an HDF5 reflection table has, and its identifiers.

    DIALS 3.12 cannot read one itself.
    """
    import h5py

    with h5py.File(path, "r") as file:
        if "dials" not in file:
            raise ValueError("it is HDF5, but no reflection table. Give images to dials.import")
        groups = list(list(file["dials"].values())[-1].values())
        shared = [name for name in names if all(name in group for group in groups)]
        columns = {name: np.concatenate([group[name][()] for group in groups]) for name in shared}
        return columns, {str(name) for group in groups for name in group.attrs["identifiers"]}
