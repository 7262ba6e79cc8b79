"""Pass DIALS' files from one step to the next: as a reference, reindexed, cut, or as arrays."""

from pathlib import Path
from typing import Any

import numpy as np
from cctbx import miller
from dials.array_family import flex
from dxtbx.model.experiment_list import ExperimentList

from dials_gmodel.compare.merging import Scaled
from dials_gmodel.compare.target import Target
from dials_gmodel.errors import InputError
from dials_gmodel.ice.dataset import index_keys
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.io.merged.symmetry import Symmetry, as_miller

# What DIALS reads of a reference. Any other column would be copied over the new results.
REFERENCE_COLUMNS = (
    "miller_index",
    "id",
    "panel",
    "bbox",
    "entering",
    "s1",
    "xyzcal.px",
    "xyzcal.mm",
)
WHOLE = 0.4  # the least partiality that dials.scale takes


def write_reference(source: Path, target: Path) -> None:
    """Make of an integrated table the indexed spots with which dials.integrate can start again."""
    table = read_reflections(str(source))
    table = table.select(table.get_flags(table.flags.indexed))
    if not len(table):
        raise InputError(f"{source} has no indexed strong spot. Give the refined files instead.")
    for name in set(table) - {"flags", *REFERENCE_COLUMNS}:
        if "xyzobs" not in name:
            del table[name]
    kept = table.flags.indexed | table.flags.strong | table.flags.used_in_refinement
    table["flags"] = flex.size_t((column(table, "flags") & int(kept)).tolist())
    table["shoebox"] = flex.shoebox(table["panel"], table["bbox"], allocate=True)
    table.as_file(str(target))


def read_sweeps(stems: list[Path]) -> tuple[Experiments, Table]:
    """Read STEM.expt and STEM.refl of each stem as one data set, with identifiers by position."""
    experiments = ExperimentList()
    whole = flex.reflection_table()
    for stem in stems:
        table = read_reflections(f"{stem}.refl")
        table = table.select(table["id"] >= 0)
        for key in list(table.experiment_identifiers().keys()):
            del table.experiment_identifiers()[key]
        table["id"] += len(experiments)
        for experiment in read_experiments(f"{stem}.expt", with_images=False):
            experiment.identifier = str(len(experiments))
            experiments.append(experiment)
        whole.extend(table)
    for number in range(len(experiments)):
        whole.experiment_identifiers()[number] = str(number)
    return experiments, whole


def without_rings(table: Table) -> Table:
    """Cut out the ranges of resolution in which ice diffracts."""
    return table.select(flex.bool(~in_ice_ranges(1 / column(table, "d"))))


def usable(table: Table) -> Table:
    """Return the reflections that scaling can take."""
    return table.select(table.get_flags(table.flags.integrated_sum) & (table["partiality"] > WHOLE))


def indexed_like(target: Target, experiments: Experiments, table: Table) -> Experiments:
    """Change the crystals to the setting and the space group of a target, and return them."""
    for number, experiment in enumerate(experiments):
        rows = usable(table.select(table["id"] == number))
        symmetry = experiment.crystal.get_crystal_symmetry()
        lattice = symmetry.space_group().build_derived_group(True, False).make_tidy()
        data = miller.set(
            symmetry.customized_copy(space_group_info=lattice.info()), rows["miller_index"], False
        )
        data = data.array(rows["intensity.sum.value"] * rows["lp"]).remove_systematic_absences()
        moved = experiment.crystal.change_basis(target.best_operator(data))
        moved.set_space_group(group := target.symmetry.space_group())
        moved.set_unit_cell(group.average_unit_cell(moved.get_unit_cell()))
        experiment.crystal = moved
    return experiments


def reindexed(table: Table, before: Experiments, after: Experiments) -> Table:
    """Return a table in the setting of `after`, which may lack some of the experiments."""
    ids = column(table, "id")
    hkl = column(table, "miller_index")
    result = flex.reflection_table()
    for number, experiment in enumerate(after):
        old = int(experiment.identifier)
        settings = (np.reshape(e.crystal.get_A(), (3, 3)) for e in (experiment, before[old]))
        moved = hkl[ids == old] @ _nearest_basis(np.linalg.solve(*settings)).T
        whole = (np.abs(moved - np.rint(moved)) < 0.01).all(axis=1)
        part = table.select(flex.size_t(np.flatnonzero(ids == old)[whole].tolist()))
        part["miller_index"], part["id"] = (
            as_miller(np.rint(moved[whole])),
            flex.int(len(part), number),
        )
        for key in list(part.experiment_identifiers().keys()):
            del part.experiment_identifiers()[key]
        part.experiment_identifiers()[number] = experiment.identifier
        result.extend(part)
    return result


def _nearest_basis(matrix: Any) -> Any:
    """Round a change of basis, between cells of which one was made to fit its symmetry."""
    steps = next(
        (n for n in (1, 2, 3, 6) if np.abs(matrix - np.rint(n * matrix) / n).max() < 0.1), 12
    )
    return np.rint(steps * matrix) / steps


def scaled_arrays(path: Path, symmetry: Symmetry) -> Scaled:
    """Read the output of dials.scale, with its outliers."""
    table = read_reflections(str(path))
    flags = table.flags
    table = table.select(
        ~table.get_flags(flags.excluded_for_scaling | flags.user_excluded_in_scaling, all=False)
    )
    table = table.select(
        (table["inverse_scale_factor"] > 0) & (table["intensity.scale.variance"] > 0)
    )
    order = np.lexsort((column(table, "xyzcal.px")[:, 2], column(table, "id")))
    hkl = column(table, "miller_index")[order]
    factor = column(table, "inverse_scale_factor")[order]
    keys = symmetry.keys(hkl)
    return Scaled(
        keys,
        np.any([hkl @ index_keys(turn) == keys for turn in symmetry.rotations], axis=0),
        column(table, "intensity.scale.value")[order] / factor,
        np.sqrt(column(table, "intensity.scale.variance")[order]) / factor,
        table.get_flags(flags.outlier_in_scaling).as_numpy_array()[order],
    )
