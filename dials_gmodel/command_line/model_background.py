"""Model the background of each sweep, ice rings included, for dials.integrate.

This is the command of dials_gmodel. It needs only experiments; the spots in any reflection
tables given are masked as well. The method extends https://doi.org/10.1107/S2052252517010259.

Examples::

  dials.model_background integrated.expt integrated.refl

  dials.model_background imported.expt nproc=4

  dials.integrate refined.expt refined.refl background.algorithm=gmodel \\
      gmodel.model=background.pickle
"""

import dataclasses
import json
import shlex
import time
from collections.abc import Sequence

from dials.util.options import ArgumentParser
from dxtbx.model.experiment_list import ExperimentList
from libtbx import phil

from dials_gmodel.build.job import Settings
from dials_gmodel.command_line.common import check_outputs, parse, start_log, write_text
from dials_gmodel.errors import InputError, short_errors
from dials_gmodel.files import require_file
from dials_gmodel.ice.in_images import judge_model
from dials_gmodel.io.dials_types import Experiments, Params
from dials_gmodel.io.geometry import panel_shapes
from dials_gmodel.io.images.exclusion import exclude_images
from dials_gmodel.io.inputs import is_experiment_file, read_experiments, read_reflections
from dials_gmodel.io.jobs.dispatch import thread_count
from dials_gmodel.io.model_file import save_models
from dials_gmodel.io.modelling import model_sweep
from dials_gmodel.io.spots import Observed
from dials_gmodel.io.sweeps import SweepGroup, group_sweeps
from dials_gmodel.io.tables import observed_spots
from dials_gmodel.log import logger
from dials_gmodel.model.background import SweepModel
from dials_gmodel.report.audit import flux_problems
from dials_gmodel.report.pages.page import render_models
from dials_gmodel.report.pages.subject import Subject
from dials_gmodel.report.pictures import detector_pictures, picture_step, save_diagnostics
from dials_gmodel.report.text import check_lines, models_json, spot_finding_phil, verdict_lines

PICTURES = {
    "mean": "the mean of each pixel",
    "variance": "the variance of each pixel",
    "dispersion": "the variance over the mean",
    "mask": "the pixels used",
    "min": "the minimum of each pixel",
    "max": "the maximum of each pixel",
    "model": "the model",
    "polar_model": "the model on the polar grid",
    "radial": "the radial profile against image number",
    "residual": "the residual of the data from the model",
}
PICTURE_PHIL = "".join(
    f"""
  {kind}_image_prefix = {kind.removesuffix("_model")}
    .type = str
    .help = "The start of the name of the picture of {subject}. None leaves it out."
"""
    for kind, subject in PICTURES.items()
)
PUBLISHED_ONLY = ("filter_type", "kernel_size", "niter", "image_type")

phil_scope = phil.parse(
    f"""
input {{
  experiments = None
    .type = str
    .multiple = True
    .help = "An experiment list."
  reflections = None
    .type = str
    .multiple = True
    .help = "A reflection table whose spots are to be masked."
}}
output {{
  model = background.pickle
    .type = str
    .help = "The file for the model."
  log = dials.model_background.log
    .type = str
    .help = "The file for the log."
  html = dials.model_background.html
    .type = str
    .help = "The file for the page of pictures and the self-check. None leaves it out."
  phil = None
    .type = str
    .help = "A file of the rings' ranges, which dials.find_spots then leaves out."
  json = None
    .type = str
    .help = "A file for the self-check and the rings, as JSON."
  {PICTURE_PHIL}
}}
modeller {{
  smoothing = *auto adaptive published
    .type = choice
    .help = "adaptive: a model that varies with the scan, smoothed as the data allow."
            "published: the static model of Parkhurst et al. (2017). auto: published if"
            "filter_type, kernel_size, niter or image_type is set, and otherwise adaptive."
  min_images = None
    .type = int(value_min=1)
    .help = "Ignore a pixel that is background on fewer images than this."
            "Unset: 1 for the adaptive model and 10 for the published one."
  filter_type = median mean
    .type = choice
    .help = "The published model's filter along the rings. Unset: median."
  kernel_size = None
    .type = int(value_min=0)
    .help = "How many polar cells that filter reaches to each side. Unset: 50."
  niter = None
    .type = int(value_min=1, value_max=100000)
    .help = "The steps of diffusion that fill the published model's holes. Unset: 100."
  image_type = min mean
    .type = choice
    .help = "The statistic that the published model is made from. Unset: mean."
}}
exclude_images = None
  .type = strings
  .multiple = True
  .help = "Images to leave out, as experiment:first:last, such as 0:150:200. A number"
          "alone is a position in the sweep, counted from zero."
exclude_images_multiple = None
  .type = int(value_min=2)
  .help = "Leave out each image whose number is a multiple of this."
include scope dials.algorithms.integration.integrator.phil_scope
include scope dials.algorithms.spot_prediction.reflection_predictor.phil_scope
""",
    process_includes=True,
).fetch(phil.parse("integration.mp.nproc = Auto"))


def _settings(modeller: Params) -> Settings:
    values = {name: getattr(modeller, name) for name in PUBLISHED_ONLY}
    given = {name: value for name, value in values.items() if isinstance(value, (int, str))}
    if given and modeller.smoothing == "adaptive":
        raise InputError(
            f"modeller.{next(iter(given))} belongs to the published method, so it cannot go "
            "with modeller.smoothing=adaptive."
        )
    published = bool(given) or modeller.smoothing == "published"
    least = modeller.min_images if isinstance(modeller.min_images, int) else 10 if published else 1
    return Settings(published, least, **given)  # type: ignore[arg-type]


def _observed(
    paths: list[str], experiments: Experiments, groups: list[SweepGroup]
) -> dict[int, list[Observed]]:
    observed: dict[int, list[Observed]] = {}
    for path in paths:
        for number, spots in observed_spots(
            path, read_reflections(path), experiments, groups
        ).items():
            observed.setdefault(number, []).append(spots)
    return observed


def _summarise(model: SweepModel, name: str, experiment: int) -> None:
    mean = model.floor + sum(float(a.mean()) for a in (model.diffuse, model.rings) if a is not None)
    logger.info(
        "\n%s: %d image(s), %.3g counts per pixel.", name, len(model.origin["images"]), mean
    )
    if model.check:
        logger.info("%s\n", "\n".join(check_lines(model.check)))
    if model.origin["oscillation_deg"]:
        for problem in flux_problems(model.flux, model.origin["first_image"], experiment):
            problem.warn()
    logger.info("%s", "\n".join(verdict_lines(judge_model(model))))


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials.model_background."""
    started = time.monotonic()
    usage = "dials.model_background [options] [param.phil] models.expt [spots.refl]"
    parser = ArgumentParser(usage=usage, phil=phil_scope, epilog=__doc__)
    params, options, paths = parse(parser, args)
    paths = [*params.input.experiments, *params.input.reflections, *paths]
    if not paths:
        parser.print_help()
        return
    for path in paths:
        require_file(path)
    settings = _settings(params.modeller)
    prefixes = {k: p for k in PICTURES if (p := getattr(params.output, f"{k}_image_prefix"))}
    if not params.output.model:
        raise InputError("output.model must name a file.")
    first_pictures = [f"{prefix}_0.png" for prefix in prefixes.values()]
    kinds = "model", "log", "json", "phil", "html"
    check_outputs([*(getattr(params.output, kind) for kind in kinds), *first_pictures], paths)
    start_log(params.output.log, options, parser)

    experiments = ExperimentList()
    tables = [path for path in paths if not is_experiment_file(path)]
    for path in dict.fromkeys(path for path in paths if path not in tables):
        try:
            experiments.extend(read_experiments(path))
        except RuntimeError:
            raise InputError(f"{path} repeats an experiment of another file given.") from None
    if len(experiments) == 0:
        raise InputError(f"{paths[0]} is not an experiment list. Give one, such as refined.expt.")
    words = [word for given in params.exclude_images for word in given or ()]
    exclude_images(experiments, words, params.exclude_images_multiple or 0)
    groups = group_sweeps(experiments)
    for group in groups:
        group.frames(params.integration.lookup.mask).check_present()
    observed = _observed(tables, experiments, groups)

    command = "dials.integrate refined.expt refined.refl background.algorithm=gmodel "
    command += shlex.quote(f"gmodel.model={params.output.model}")
    models, files, subjects = [], [], []
    for number, group in enumerate(groups, 1):
        logger.info("Modelling sweep %d of %d", number, len(groups))
        shapes = panel_shapes(group.experiment.detector)
        settings = dataclasses.replace(settings, step=picture_step(shapes))
        built = model_sweep(group, params, settings, observed, diagnostics=bool(prefixes))
        models.append(built.model)
        names = {k: p if number == 1 else f"{p}_sweep{number}" for k, p in prefixes.items()}
        processes = thread_count(params.integration.mp.nproc, built.geometry.size)
        files += save_diagnostics(built, names, f", sweep {number}" * (len(groups) > 1), processes)
        if params.output.html:
            subject = Subject.of_model(f"{params.output.model}, sweep {number}", built.model)
            pictures = detector_pictures(built.model, built)
            subjects.append(dataclasses.replace(subject, pictures=pictures))
        del built  # its sums are large
    save_models(params.output.model, models)
    if params.output.phil:
        write_text(params.output.phil, spot_finding_phil([*map(judge_model, models)]))
    if params.output.json:
        write_text(params.output.json, json.dumps(models_json(models), indent=2))

    logger.info(
        "\nSaved the model to %s, in %.1f s.", params.output.model, time.monotonic() - started
    )
    if files:
        logger.info("Saved %d pictures, such as %s.", len(files), files[0])
    if params.output.html:
        write_text(params.output.html, render_models(subjects, command))
    logger.info("Next, integrate with it:\n  %s", command)
    for number, model in enumerate(models, 1):
        _summarise(model, f"Sweep {number}", groups[number - 1].members[0].id)


if __name__ == "__main__":
    run()
