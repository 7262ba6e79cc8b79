"""Turn any file that the ice report takes into its subjects."""

import dataclasses
from collections.abc import Sequence

from dials_gmodel.errors import InputError, first_line
from dials_gmodel.files import require_file
from dials_gmodel.ice.verdict import Verdict
from dials_gmodel.io.dials_types import modelling_options
from dials_gmodel.io.inputs import is_experiment_file, is_image, read_experiments
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.io.merged.dials_table import OnlySpotsError, read_strong
from dials_gmodel.io.model_file import is_model_file, load_models
from dials_gmodel.io.modelling import model_sweep
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.report.pages.subject import Subject, leading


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
        return _spots_and_images(path, experiment_files, nproc)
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


def _spots_and_images(
    path: str, experiment_files: Sequence[str], nproc: int | None
) -> list[Subject]:
    """Broad, smooth rings give no spots, so a list of spots alone never clears a data set."""
    strong = read_strong(path, experiment_files)
    spots = Subject.of_spots(path, strong.inv_d, strong.radius)
    if spots.verdict.ice:
        return [spots]
    try:
        groups = group_sweeps(strong.experiments)
        options = modelling_options(nproc)
        models = [model_sweep(group, options).model for group in groups]
    except InputError as error:
        reason = (
            f"the spots show no ice, but smooth rings give none. {first_line(error).rstrip('.')}"
        )
        return [dataclasses.replace(spots, verdict=Verdict(False, (), cannot_tell=reason))]
    images = leading([Subject.of_model(path, model) for model in models], compared=False)
    verdict = images.verdict
    if not verdict.rings:
        verdict = dataclasses.replace(verdict, ice_share=spots.verdict.ice_share)
    summary = f"{spots.summary} {images.summary}"
    return [dataclasses.replace(images, summary=summary, verdict=verdict, spot_inv_d=strong.inv_d)]
