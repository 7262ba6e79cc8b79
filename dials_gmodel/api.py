"""What other programs are offered; docs/api.md has examples. Other modules are internal."""

import os
from collections.abc import Sequence

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.ice.verdict import Verdict
from dials_gmodel.io import model_file
from dials_gmodel.io.dials_types import Experiments, modelling_options
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.io.modelling import model_sweep
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.model.background import SweepModel
from dials_gmodel.report.pages.inputs import subjects_of
from dials_gmodel.report.pages.subject import leading

__all__ = [
    "InputError",
    "SweepModel",
    "Verdict",
    "build_models",
    "frame_background",
    "ice_verdict",
    "load_models",
    "save_models",
]

FileName = str | os.PathLike[str]


def build_models(
    experiments: Experiments | FileName, *, mask: FileName | None = None, nproc: int | None = None
) -> list[SweepModel]:
    """Model each sweep of an ExperimentList, or of an experiment file.

    Args:
        experiments: Imported, indexed or integrated. With a crystal, its spots are masked.
        mask: A file from dials.generate_mask.
        nproc: The threads. Unset: one for each core, up to 16.
    """
    if isinstance(experiments, (str, os.PathLike)):
        experiments = read_experiments(os.fspath(experiments))
    if len(experiments) == 0:
        raise InputError("There is no experiment to model.")
    if nproc is not None and nproc < 1:
        raise InputError(f"nproc must be at least 1, not {nproc}.")
    options = modelling_options(nproc, None if mask is None else os.fspath(mask))
    return [model_sweep(group, options).model for group in group_sweeps(experiments)]


def save_models(path: FileName, models: SweepModel | Sequence[SweepModel]) -> None:
    """Write one model, or several, to a file that `gmodel.model` accepts.

    Args:
        path: The file. An earlier one is replaced only once this is complete.
        models: In the order of their sweeps. Stock DIALS sees the average of the first.
    """
    models = [models] if isinstance(models, SweepModel) else models
    if not models:
        raise InputError(f"There is no model to write to {path}.")
    model_file.save_models(os.fspath(path), models)


def load_models(path: FileName) -> list[SweepModel]:
    """Read a model file of any release, or of stock DIALS: one model for each sweep.

    Args:
        path: The file, of up to 16 GiB.
    """
    return model_file.load_models(os.fspath(path))


def frame_background(model: SweepModel, frame: int, panel: int = 0) -> FloatArray:
    """Return the expected background of each pixel, in the units of DIALS' corrected data.

    Args:
        model: That of the sweep.
        frame: Counted from zero, whatever the number of the first image.
        panel: Counted from zero.
    """
    if not 0 <= panel < len(model.shapes):
        raise InputError(f"The model has panels 0 to {len(model.shapes) - 1}, not {panel}.")
    frames = len(model.origin.get("images", ())) or np.inf
    if not 0 <= frame < frames:
        raise InputError(f"The model has frames 0 to {frames - 1}, not {frame}.")
    return model.frame(frame, panel)


def ice_verdict(
    path: FileName, *, labels: str | None = None, unit_cell: Sequence[float] | None = None
) -> Verdict:
    """Judge any file that dials.ice_report takes. Of several sweeps, the first icy one speaks.

    Args:
        path: Reflections, a background model, or experiments.
        labels: The columns to read, such as "FP,SIGFP".
        unit_cell: a, b and c in Å, then α, β and γ in degrees, in place of the file's.
    """
    return leading(subjects_of(os.fspath(path), labels, unit_cell), False).verdict
