"""Turn any file that the ice report takes into its subjects."""

from __future__ import annotations

from collections.abc import Sequence

from dials_gmodel.host.inputs import is_experiment_file, is_image, read_experiments
from dials_gmodel.host.modelling import model_sweep
from dials_gmodel.host.options import modelling_options
from dials_gmodel.host.sweeps import group_sweeps
from dials_gmodel.model.file import is_model_file, load_models
from dials_gmodel.runtime.errors import InputError
from dials_gmodel.runtime.files import require_file
from dials_gmodel.tools.pages.subject import Subject
from dials_gmodel.tools.reflections.datasets import read_dataset
from dials_gmodel.tools.reflections.dials_table import OnlySpotsError
from dials_gmodel.tools.reflections.strong import read_strong


def subjects_of(
    path: str,
    labels: str | None = None,
    unit_cell: Sequence[float] | None = None,
    experiment_files: Sequence[str] = (),
    nproc: int | None = 1,
    space_group: str | None = None,
) -> list[Subject]:
    """Analyse one input: a subject for its reflections, or one for each of its sweeps."""
    require_file(path)
    try:
        if not (is_model_file(path) or is_experiment_file(path)):
            names = (labels or "").replace(",", " ").split()
            data = read_dataset(path, names, unit_cell, experiment_files, space_group)
            return [Subject.of_reflections(path, data)]
        groups = [] if is_model_file(path) else group_sweeps(read_experiments(path))
    except OnlySpotsError:
        return [Subject.of_spots(path, *read_strong(path, experiment_files))]
    except InputError:
        if is_image(path):
            raise InputError(
                f"{path} is an image. Run dials.import on the images, "
                "and then dials.ice_report imported.expt."
            ) from None
        raise
    models = [model_sweep(group, modelling_options(nproc)).model for group in groups]
    models = models or load_models(path)
    if len(models) == 1:
        return [Subject.of_model(path, models[0])]
    return [Subject.of_model(f"{path}, sweep {n}", model) for n, model in enumerate(models, 1)]
