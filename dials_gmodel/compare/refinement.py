"""One free set for all the ways, and their agreement with a model."""

import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import iotbx.mtz
import numpy as np
from cctbx.array_family import flex

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compare.pipeline import Steps
from dials_gmodel.compare.target import Target, reference_arrays, scatterers, write_moved
from dials_gmodel.errors import InputError
from dials_gmodel.io.merged.mtz import GMODEL_MARK
from dials_gmodel.io.merged.symmetry import Symmetry, as_indices, lattice_keys
from dials_gmodel.log import logger

FREE_LABEL, FREE_SETS = "FreeR_flag", 20  # as in CCP4, set 0 is the free one
SHAKE = 0.4  # Å, the most that an atom is moved along each axis, as in the paper
CYCLES = 10  # of Servalcat


def free_flags(hkl: IntArray, symmetry: Any, reference: Path | None) -> IntArray:
    """Return the set of each reflection: the reference's, or else one that its index decides."""
    # Reflections that a twin law could relate share a set.
    mates = lattice_keys(symmetry, hkl)
    mixed = mates.astype(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    drawn = (mixed >> np.uint64(40)).astype(int)
    if reference is None or (theirs := reference_flags(reference)) is None:
        return drawn % FREE_SETS
    known = as_indices(theirs.indices())
    sets = np.array(theirs.data(), int)
    kinds, counts = np.unique(sets, return_counts=True)
    if kinds.size == 2:  # as in CNS and Phenix, whichever is rarer is free
        sets = 1 * (sets != kinds[counts.argmin()])
        flags = 1 * (drawn % round(counts.sum() / counts.min()) > 0)
    else:
        sets = sets - kinds[0]
        flags = kinds[drawn % kinds.size] - kinds[0]
    unique = Symmetry(symmetry.space_group())
    # A new reflection follows a twin mate; one that the reference has keeps its own set.
    for keys, listed in ((mates, lattice_keys(symmetry, known)), map(unique.keys, (hkl, known))):
        listed, first = np.unique(listed, return_index=True)
        at = np.searchsorted(listed, keys).clip(max=listed.size - 1)
        flags = np.where(listed[at] == keys, sets[first[at]], flags)
    return flags


def reference_flags(reference: Path) -> Any:
    """Return the array of free flags in an MTZ file, or None. Flags all alike are no free set."""
    for array in reference_arrays(reference):
        if re.search("free|test", array.info().label_string(), re.I) and array.is_integer_array():
            array = array.select(array.data() >= 0)  # CCP4 marks those without a set by -1
            if len(set(array.data())) > 1:
                return array
    return None


def write_with_free_set(folder: Path, way: str, reference: Path | None) -> None:
    """Copy WAY_merged.mtz to WAY.mtz, with the common free set in place of any other."""
    mtz = iotbx.mtz.object(str(folder / f"{way}_merged.mtz"))
    symmetry = mtz.crystals()[-1].crystal_symmetry()
    flags = free_flags(as_indices(mtz.extract_miller_indices()), symmetry, reference)
    if not mtz.has_column(FREE_LABEL):
        mtz.crystals()[-1].datasets()[-1].add_column(FREE_LABEL, "I")
    mtz.get_column(FREE_LABEL).set_values(flex.double(flags.astype(float)).as_float())
    if way == "gmodel":
        mtz.add_history(GMODEL_MARK)
    mtz.write(str(folder / f"{way}.mtz"))


def _columns(path: Path) -> tuple[Any, Any]:
    arrays = {a.info().labels[0]: a for a in iotbx.mtz.object(str(path)).as_miller_arrays()}
    amplitudes, flags = arrays["F"].common_sets(arrays[FREE_LABEL])
    return amplitudes, flags.customized_copy(data=flags.data() == 0)


def against_model(
    path: Path, model: Path, target: Target, operator: Any
) -> tuple[IntArray, FloatArray]:
    """Scale a model and its bulk solvent to the work set of an MTZ file.

    Returns the indices in the model's setting, and rows of F, |F - F model|, 1/d and being free.
    """
    import mmtbx.f_model

    amplitudes, free = _columns(path)
    free = free.customized_copy(data=free.data().as_double())
    amplitudes, free = (target.in_setting(array, operator) for array in (amplitudes, free))
    amplitudes, free = amplitudes.select(amplitudes.data() > 0).common_sets(free)
    manager = mmtbx.f_model.manager(
        f_obs=amplitudes.set_observation_type_xray_amplitude(),
        r_free_flags=free.customized_copy(data=free.data() > 0),
        xray_structure=scatterers(model)[0],
    )
    manager.update_all_scales(remove_outliers=False)
    seen = manager.f_obs()
    expected = manager.f_model_scaled_with_k1()
    rows = seen.data(), abs(seen.data() - abs(expected).data()), 1 / seen.d_spacings().data()
    return as_indices(seen.indices()), np.array([*rows, manager.r_free_flags().data().as_double()])


def write_shaken(model: Path, target: Path) -> None:
    """Write a model whose atoms are moved at random, so that it has forgotten its data."""
    random = np.random.default_rng(0)
    write_moved(model, target, lambda atoms: random.uniform(-SHAKE, SHAKE, 3 * atoms))


def require_servalcat(restraints: Sequence[str] = ()) -> None:
    """Raise InputError unless it is there, and can use these files of restraints."""
    if not shutil.which("servalcat"):
        raise InputError("refine=True needs servalcat on the path. Leave it out, or install that.")
    if restraints and not os.environ.get("CLIBD_MON"):
        raise InputError("restraints= needs the monomer library too. Name it in CLIBD_MON.")


def refine(steps: Steps, way: str, restraints: Sequence[str] = ()) -> Path:
    """Refine shaken.cif against WAY.mtz, and return the result."""
    command = ["servalcat", "refine_xtal_norefmac", "--model", "shaken.cif", "--source", "xray"]
    command += ["--hklin", f"{way}.mtz", "--labin", f"F,SIGF,{FREE_LABEL}", "--free", "0"]
    command += ["--hydrogen", "no", "--ncycle", str(CYCLES), "-o", f"{way}_refined"]
    command += ["--ligand", *restraints] if restraints else []
    if not os.environ.get("CLIBD_MON"):
        logger.warning(
            "Warning: CLIBD_MON names no monomer library, so %s is refined unrestrained.", way
        )
        command.append("--unrestrained")
    steps.run(f"refine_{way}", command, [f"{way}_refined.mmcif"])
    return steps.folder / f"{way}_refined.mmcif"


def model_operator(path: Path, target: Target) -> Any:
    """Return the change of basis from an MTZ file to a model."""
    return target.best_operator(_columns(path)[0].as_intensity_array())
