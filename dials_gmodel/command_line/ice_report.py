"""Say whether there is ice in a data set, and where. Given two, say what improved.
Given more, list them by harm.

It reads MTZ, structure-factor mmCIF, XDS_ASCII, Scalepack, SHELX and CrystFEL files, DIALS
reflections from spot finding to scaling, background models, and imported images.

Examples::

  dials.ice_report merged.mtz

  dials.ice_report before/scaled.refl after/scaled.refl

  dials.ice_report crystal_*/merged.mtz output.json=screen.json

  dials.ice_report imported.expt strong.refl output.phil=ice.phil

  dials.ice_report background.pickle

  dials.ice_report imported.expt output.json=ice.json
"""

import json
import os
from collections.abc import Sequence

import numpy as np
from dials.util.options import ArgumentParser
from libtbx import phil
from tqdm import tqdm

from dials_gmodel.command_line.common import check_outputs, parse, start_log, write_text
from dials_gmodel.errors import InputError, short_errors
from dials_gmodel.files import require_file
from dials_gmodel.ice.comparison import changes_table, compare
from dials_gmodel.io.dials_types import Params
from dials_gmodel.io.inputs import is_experiment_file
from dials_gmodel.io.jobs.resources import cores_allowed
from dials_gmodel.io.merged.datasets import is_dials_table, write_without
from dials_gmodel.log import logger
from dials_gmodel.report.pages.inputs import subjects_of
from dials_gmodel.report.pages.page import render_page, render_screen
from dials_gmodel.report.pages.subject import Screen, Subject, advice_lines, comparable, report_json
from dials_gmodel.report.text import aligned, check_lines, spot_finding_phil, verdict_lines

MOST_DRAWING = 8  # processes; there are about twenty plots

phil_scope = phil.parse(
    """
input {
  labels = None
    .type = str
    .help = "The columns to read, such as FP,SIGFP. One of their names is enough."
  unit_cell = None
    .type = floats(size=6, value_min=0.1)
    .help = "The cell, for a file that has none or a wrong one."
  space_group = None
    .type = str
    .help = "The space group, likewise."
}
output {
  html = dials.ice_report.html
    .type = str
    .help = "The file for the page. None leaves it out."
  json = None
    .type = str
    .help = "A file for the results as JSON."
  mtz = None
    .type = str
    .help = "An MTZ file for the data without their ice spots."
  phil = None
    .type = str
    .help = "A file of the rings' ranges, which dials.find_spots then leaves out."
  log = dials.ice_report.log
    .type = str
    .help = "The file for the log."
}
nproc = Auto
  .type = int(value_min=1)
  .help = "The cores to use."
"""
)


def _report_few(subjects: list[Subject], paths: list[str], params: Params) -> None:
    for subject in subjects:
        logger.info("\n%s\n%s\n", subject.name, subject.summary)
        if subject.model and subject.model.check:
            logger.info("%s\n", "\n".join(check_lines(subject.model.check)))
        logger.info("%s", "\n".join(verdict_lines(subject.verdict)))
        if subject.limits:
            logger.info("%s", subject.limits)
    changes = None
    if len(paths) == len(subjects) == 2 and comparable(*subjects):
        changes = compare(subjects[0].verdict, subjects[1].verdict)
        table = aligned(changes_table(changes)) if changes else ["Neither has a ring to compare."]
        logger.info("\n%s", "\n".join(table))
    elif len(paths) == 2:
        logger.info("\nThese are not two processings of one crystal, so they are not compared.")
    logger.info("\n%s\n", "\n".join(advice_lines(subjects, changes is not None)))
    if params.output.phil:
        write_text(params.output.phil, spot_finding_phil([s.verdict for s in subjects]))
    if params.output.json:
        write_text(params.output.json, json.dumps(report_json(subjects, changes), indent=2))
    if params.output.html:
        processes = min(cores_allowed(params.nproc), MOST_DRAWING)
        write_text(params.output.html, render_page(subjects, changes, processes))
    if params.output.mtz:
        if (data := subjects[0].data) is None:
            raise InputError(f"output.mtz needs reflections, and {paths[0]} holds none.")
        dropped = np.reshape([spot.hkl for spot in subjects[0].verdict.spots], (-1, 3))
        write_without(params.output.mtz, paths[0], data, dropped)
        logger.info("Saved %s, without %d ice spot(s)", params.output.mtz, len(dropped))


def _report_many(screen: Screen, params: Params) -> None:
    logger.info("\n%s\n\n%s\n", "\n".join(aligned(screen.table())), screen.headline)
    if params.output.json:
        write_text(params.output.json, json.dumps(screen.json(), indent=2))
    if params.output.html:
        write_text(params.output.html, render_screen(screen))


def _is_companion(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK) and is_experiment_file(path)


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials.ice_report."""
    usage = "dials.ice_report [options] FILE [FILE_AFTER | MANY FILES]"
    parser = ArgumentParser(usage=usage, phil=phil_scope, epilog=__doc__)
    params, options, paths = parse(parser, args)
    if not paths:
        parser.print_help()
        return
    # Beside a reflection table, experiments give its symmetry; alone, they give images.
    has_table = any(map(is_dials_table, paths))
    companions = [path for path in paths if has_table and _is_companion(path)]
    inputs = [path for path in paths if path not in companions]
    for path in inputs:
        if len(inputs) <= 2 or "=" in path:  # which may be a mistyped parameter
            require_file(path)
    output = params.output
    given = params.input
    for name in ("mtz", "phil"):
        if getattr(output, name) and len(inputs) > 1:
            raise InputError(f"output.{name} takes one data set, not {len(inputs)}.")
    check_outputs([output.html, output.json, output.mtz, output.phil, output.log], paths)
    start_log(output.log, options, parser)

    def read(path: str) -> list[Subject]:
        return subjects_of(
            path, given.labels, given.unit_cell, companions, params.nproc, given.space_group
        )

    if len(inputs) > 2:
        _report_many(Screen.of(tqdm(inputs, unit="file", disable=None, leave=False), read), params)
    else:
        _report_few([subject for path in inputs for subject in read(path)], inputs, params)


if __name__ == "__main__":
    run()
