"""Did gmodel help? Process a data set with stock glm, with the ice rings cut out, and with gmodel.

The three share one space group, indexing, resolution limit and free set. Run the same command
again to resume it.

Examples::

  dials_gmodel.compare refined.expt refined.refl

  dials_gmodel.compare refined.expt refined.refl model.pdb reference.mtz

  dials_gmodel.compare xia2_folder output.json=compare.json
"""

import functools
import json
import os
from collections.abc import Sequence
from pathlib import Path

from dials.util.options import ArgumentParser
from libtbx import phil

from dials_gmodel.command_line.common import (
    check_outputs,
    claim_folder,
    parse,
    start_log,
    write_plain_phil,
    write_text,
)
from dials_gmodel.compare import figures, pipeline, refinement
from dials_gmodel.compare.inputs import Given, sort_inputs
from dials_gmodel.compare.pipeline import Steps
from dials_gmodel.compare.result import Comparison, render_comparison
from dials_gmodel.compare.target import Target, model_target, reference_target, scatterers
from dials_gmodel.errors import InputError, short_errors
from dials_gmodel.files import require_file
from dials_gmodel.io.dials_types import Params
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.io.jobs.resources import cores_allowed
from dials_gmodel.log import logger
from dials_gmodel.parallel import each, using_threads

phil_scope = phil.parse(
    """
d_min = None
  .type = float(value_min=0.1)
  .help = "The resolution limit. Unset: where CC1/2 beside the rings falls to 0.3."
refine = False
  .type = bool
  .help = "Refine the shaken model against each data set with Servalcat."
restraints = None
  .type = path
  .multiple = True
  .help = "A CIF file of a ligand's restraints, for refine=True."
integrate_phil = None
  .type = path
  .help = "A file of further parameters for dials.integrate, the same for every way."
nproc = Auto
  .type = int(value_min=1)
  .help = "The cores to use."
output {
  directory = compare
    .type = path
    .help = "The folder for all the files, the page and the log among them."
  json = None
    .type = path
    .help = "A file for the results as JSON."
}
"""
)


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.compare."""
    usage = "dials_gmodel.compare [options] refined.expt refined.refl [model.pdb] [reference.mtz]"
    parser = ArgumentParser(usage=usage, phil=phil_scope, epilog=__doc__)
    params, options, paths = parse(parser, args)
    if not paths:
        parser.print_help()
        return
    given = sort_inputs(paths)
    if params.refine and not given.model:
        raise InputError("refine=True needs a model.")
    params.restraints = [os.path.abspath(path) for path in filter(None, params.restraints)]
    if params.restraints and not params.refine:
        raise InputError("restraints= is for refine=True.")
    if params.refine:
        refinement.require_servalcat(params.restraints)
    for path in filter(None, [params.integrate_phil, *params.restraints]):
        require_file(path)
    model, target = _targets(given)
    files = [*(file for sweep in given.sweeps for file in sweep), *filter(None, given[1:])]
    folder = Path(params.output.directory or "compare").resolve()
    if inside := [file for file in files if folder in file.parents]:
        raise InputError(f"{inside[0]} lies in the output folder. Name another output.directory.")
    claim_folder(folder, ".dials_gmodel_compare")
    check_outputs([params.output.json], list(map(str, files)))
    start_log(str(folder / "compare.log"), options, parser)
    try:
        result = _compare(Steps(folder), given, model, target, params)
    except pipeline.TooLittleError as error:
        summary = {"version": 1, "better": "neither", "verdict": str(error), "mtz": None}
        (folder / "compare.html").unlink(missing_ok=True)
    else:
        summary = result.json()
        logger.info("\n%s\n", "\n".join(result.lines()))
        write_text(str(folder / "compare.html"), render_comparison(result))
    if params.output.json:
        write_text(params.output.json, json.dumps(summary, indent=2))
    logger.info("\n%s", summary["verdict"])
    if summary["mtz"]:
        logger.info("Use %s", summary["mtz"])


def _targets(given: Given) -> tuple[Target | None, Target | None]:
    """Return the model, and what decides the setting. One with another cell is refused here."""
    model = model_target(given.model) if given.model else None
    reference = reference_target(given.reference) if given.reference else None
    for expt, _ in given.sweeps:
        for crystal in read_experiments(str(expt), with_images=False).crystals():
            for target in filter(None, (model, reference)):
                target.operators(crystal.get_crystal_symmetry())
    if model and reference and reference.intensities is None:  # it holds a free set alone
        return model, model if model.symmetry.is_similar_symmetry(reference.symmetry) else reference
    return model, reference or model


def _compare(
    steps: Steps, given: Given, model: Target | None, target: Target | None, params: Params
) -> Comparison:
    nproc = cores_allowed(params.nproc)
    options = ["integrate.phil"] * bool(params.integrate_phil)
    for name in options:
        write_plain_phil(params.integrate_phil, str(steps.folder / name))
    if given.model and (unknown := scatterers(given.model)[1]):
        logger.info("%d atom(s) of no known element are left out of %s.", unknown, given.model.name)
    pipeline.integrate(steps, given, nproc, options)
    pipeline.index_alike(steps, len(given.sweeps), target, list(filter(None, given[1:])))
    d_min = pipeline.scale_and_merge(steps, nproc, params.d_min)
    has_free_set = (
        given.reference is not None and refinement.reference_flags(given.reference) is not None
    )
    if given.reference and not has_free_set:
        logger.warning("Warning: %s has no free set, so a new one is made.", given.reference.name)
    for way in pipeline.WAYS:
        write = functools.partial(
            refinement.write_with_free_set, steps.folder, way, given.reference
        )
        steps.once(f"free_set_{way}", [f"{way}_merged.mtz", given.reference], [f"{way}.mtz"], write)
    residuals = {}
    if model and given.model:
        operator = refinement.model_operator(steps.folder / "stock.mtz", model)
        models = [given.model] * len(pipeline.WAYS)
        if params.refine:
            if not operator.is_identity_op():
                raise InputError("refine=True needs the model in the setting of the reference.")
            shake = functools.partial(
                refinement.write_shaken, given.model, steps.folder / "shaken.cif"
            )
            steps.once("shake", [given.model], ["shaken.cif"], shake)
            with using_threads(nproc):
                models = each(
                    lambda way: refinement.refine(steps, way, params.restraints), pipeline.WAYS
                )
        for way, file in zip(pipeline.WAYS, models, strict=True):
            residuals[way] = refinement.against_model(
                steps.folder / f"{way}.mtz", file, model, operator
            )
    return figures.measure(steps.folder, d_min, residuals, has_free_set or params.refine)


if __name__ == "__main__":
    run()
