"""Sort what the user gave: sweeps, a xia2 folder, a model and a reference."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dials_gmodel.errors import InputError
from dials_gmodel.files import require_file
from dials_gmodel.io.inputs import is_experiment_file, last_integrations, read_experiments
from dials_gmodel.io.merged.datasets import is_dials_table
from dials_gmodel.io.merged.reading import opened, short_reading_errors
from dials_gmodel.io.sweeps import group_sweeps, is_rotation


class Given(NamedTuple):
    """Absolute paths."""

    sweeps: list[tuple[Path, Path]]  # experiments, and their reflections
    model: Path | None
    reference: Path | None


def sort_inputs(paths: Sequence[str]) -> Given:
    """Tell the files apart by their contents. Raise InputError unless they make a comparison."""
    kinds: dict[str, list[Path]] = {"expt": [], "refl": [], "model": [], "reference MTZ": []}
    for path in paths:
        for file in _from_xia2(Path(path)) if Path(path).is_dir() else [Path(path)]:
            require_file(str(file))
            kinds[_kind(str(file))].append(file.resolve())
    if not kinds["expt"] or len(kinds["expt"]) != len(kinds["refl"]):
        raise InputError("Give each .expt file with its .refl file, or a finished xia2 folder.")
    for kind in ("model", "reference MTZ"):
        if len(kinds[kind]) > 1:
            raise InputError(f"Give one {kind}, not both {kinds[kind][0]} and {kinds[kind][1]}.")
    for file in kinds["expt"]:
        experiments = read_experiments(str(file))
        if not all(each.crystal is not None and is_rotation(each) for each in experiments):
            raise InputError(f"{file} must hold indexed rotation sweeps, as refined.expt does.")
        for group in group_sweeps(experiments):
            group.frames().check_present()
    model, reference = (next(iter(kinds[kind]), None) for kind in ("model", "reference MTZ"))
    return Given(list(zip(kinds["expt"], kinds["refl"], strict=True)), model, reference)


def _kind(path: str) -> str:
    if is_experiment_file(path):
        return "expt"
    if is_dials_table(path):
        return "refl"
    with short_reading_errors(path), opened(path) as stream:
        return "reference MTZ" if stream.read(4) == b"MTZ " else "model"


def _from_xia2(folder: Path) -> list[Path]:
    if not (tables := last_integrations(folder)):
        raise InputError(f"{folder} is not a finished folder of xia2 pipeline=dials.")
    if len({path.parents[3] for path in tables}) > 1:
        raise InputError(f"{folder} holds several crystals. Give the integrated files of one.")
    return [file for path in tables for file in (path.with_suffix(".expt"), path)]
