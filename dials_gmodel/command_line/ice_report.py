"""Say whether there is ice in a data set, and where. Given two, say what improved.

It reads MTZ, structure-factor mmCIF, XDS_ASCII and Scalepack files, integrated or scaled
DIALS reflections, background models, and imported images.

Examples::

  dials.ice_report merged.mtz

  dials.ice_report before/scaled.refl after/scaled.refl

  dials.ice_report background.pickle

  dials.ice_report imported.expt output.json=ice.json
"""

from __future__ import annotations

import json
from collections.abc import Sequence

from dials.util.options import ArgumentParser
from libtbx import phil

from dials_gmodel.command_line.common import (
    check_outputs,
    parse,
    short_errors,
    start_log,
    write_text,
)
from dials_gmodel.errors import InputError
from dials_gmodel.files import require_file
from dials_gmodel.host.datasets import is_dials_table
from dials_gmodel.host.inputs import is_experiment_file
from dials_gmodel.ice.comparison import compare
from dials_gmodel.log import logger
from dials_gmodel.report.inputs import subjects_of
from dials_gmodel.report.page import render_page
from dials_gmodel.report.subject import leading, report_json
from dials_gmodel.report.text import aligned, changes_table, verdict_lines

phil_scope = phil.parse(
    """
input {
  labels = None
    .type = str
    .help = "The columns to read, such as FP,SIGFP. One of their names is enough."
  unit_cell = None
    .type = floats(size=6, value_min=0.1)
    .help = "The cell, for a file that has none or a wrong one."
}
output {
  html = dials.ice_report.html
    .type = str
    .help = "The file for the page. None leaves it out."
  json = None
    .type = str
    .help = "A file for the results as JSON."
  log = dials.ice_report.log
    .type = str
    .help = "The file for the log."
}
nproc = Auto
  .type = int(value_min=1)
  .help = "The cores to use on images."
"""
)


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials.ice_report."""
    usage = "dials.ice_report [options] FILE [FILE_AFTER]"
    parser = ArgumentParser(usage=usage, phil=phil_scope, epilog=__doc__)
    params, options, paths = parse(parser, args)
    if not paths:
        parser.print_help()
        return
    for path in paths:
        require_file(path)
    check_outputs([params.output.html, params.output.json, params.output.log], paths)
    # Beside a reflection table, experiments give its symmetry; alone, they give images.
    has_table = any(map(is_dials_table, paths))
    companions = [path for path in paths if has_table and is_experiment_file(path)]
    inputs = [path for path in paths if path not in companions]
    if len(inputs) > 2:
        raise InputError(f"Give one data set, or two to compare, not {len(inputs)}.")
    start_log(params.output.log, options, parser)

    choices = params.input.labels, params.input.unit_cell, companions, params.nproc
    subjects = [subject for path in inputs for subject in subjects_of(path, *choices)]
    for subject in subjects:
        logger.info("\n%s\n%s\n", subject.name, subject.summary)
        logger.info("%s", "\n".join(verdict_lines(subject.verdict)))
    changes = None
    if len(inputs) == len(subjects) == 2 and len({s.verdict.from_images for s in subjects}) == 1:
        changes = compare(subjects[0].verdict, subjects[1].verdict)
        table = aligned(changes_table(changes)) if changes else ["Neither has a ring to compare."]
        logger.info("\n%s", "\n".join(table))
    logger.info("\nNext: %s\n", leading(subjects, changes is not None).verdict.advice)
    if params.output.json:
        write_text(params.output.json, json.dumps(report_json(subjects, changes), indent=2))
    if params.output.html:
        write_text(params.output.html, render_page(subjects, changes))


if __name__ == "__main__":
    run()
