"""Show what gmodel did to integrated data: the verdict, what was changed, and pictures of it.

The exit status is 0 for OK, 2 for a warning, and 1 for bad input.

Examples::

  dials_gmodel.inspect integrated.expt integrated.refl

  dials_gmodel.inspect XIA2_FOLDER

  dials_gmodel.inspect integrated.expt integrated.refl hkl=3,-4,12
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from dials.array_family import flex
from dials.util.options import ArgumentParser
from dials.util.version import dials_version
from libtbx import phil

from dials_gmodel import __version__
from dials_gmodel.command_line.common import check_outputs, parse, start_log, write_text
from dials_gmodel.errors import InputError, short_errors
from dials_gmodel.files import require_file
from dials_gmodel.inspection.dataset import Inspected
from dials_gmodel.inspection.page import render_inspection
from dials_gmodel.io.inputs import experiments_beside, is_experiment_file, last_integrations
from dials_gmodel.log import logger

MOST_SHOWN = 4  # data sets with pictures: those in which most was changed

phil_scope = phil.parse(
    """
hkl = None
  .type = ints(size=3)
  .help = "Show this reflection and its equivalents."
output {
  html = dials_gmodel.inspect.html
    .type = str
    .help = "The file for the page. None leaves it out."
  reflections = None
    .type = str
    .help = "A file for the changed reflections, for dials.image_viewer."
}
include scope dials.algorithms.integration.integrator.phil_scope
include scope dials.algorithms.spot_prediction.reflection_predictor.phil_scope
""",
    process_includes=True,
)


def _pairs(paths: list[str]) -> list[tuple[Path, str]]:
    """Return each table, and the file of its experiments."""
    tables: list[str] = []
    experiments: list[str] = []
    for path in paths:
        if not Path(path).is_dir():
            require_file(path)
            (experiments if is_experiment_file(path) else tables).append(path)
        elif found := last_integrations(Path(path)):
            tables += map(str, found)
        else:
            raise InputError(f"{path} holds no integration of xia2 or xia2.ssx.")
    if not tables or len(experiments) not in (0, len(tables)):
        raise InputError("Give an experiment file and its reflection table, or xia2's folder.")
    return list(zip(map(Path, tables), experiments or map(experiments_beside, tables), strict=True))


def _methods(datasets: list[Inspected]) -> str:
    record = datasets[0].record
    count = sum(int(data.changes.changed.sum()) for data in datasets)
    return (
        f"Data were integrated with {record.get('dials', dials_version())} (Winter et al., 2018, "
        f"Acta Cryst. D74, 85) and dials_gmodel {record.get('dials_gmodel', __version__)}, which "
        "builds on the global background model of Parkhurst et al. (2016, J. Appl. Cryst. 49, "
        "1912; 2017, IUCrJ 4, 626). Counts from ice, other crystals and neighbouring spots were "
        f"fitted and removed from {count} of {sum(len(data.table) for data in datasets)} "
        "observations, whose uncertainties were raised to at least a third of what was removed."
    )


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.inspect."""
    usage = "dials_gmodel.inspect [options] integrated.expt integrated.refl | XIA2_FOLDER"
    parser = ArgumentParser(usage=usage, phil=phil_scope, epilog=__doc__)
    params, options, paths = parse(parser, args)
    pairs = _pairs(paths)
    output = params.output
    if output.reflections and len(pairs) > 1:
        raise InputError(f"output.reflections takes one table, not {len(pairs)}.")
    check_outputs([output.html, output.reflections], [str(path) for pair in pairs for path in pair])
    datasets = [Inspected.read(*pair) for pair in pairs]
    for data in datasets:
        data.choose(params.hkl and tuple(params.hkl))
    if params.hkl and not any(data.galleries for data in datasets):
        raise InputError(f"Reflection {tuple(params.hkl)} was not integrated.")
    shown = sorted(datasets, key=lambda data: (not data.galleries, -data.changes.changed.sum()))
    for data in (shown := shown[: MOST_SHOWN * bool(output.html)]):
        data.fit_again(params)
    methods = _methods(datasets)
    page = render_inspection(datasets, shown, methods) if output.html else ""

    start_log(None, options, parser)
    for data in datasets:
        logger.info("\n%s\n%s", data.path, "\n".join(data.lines()))
        if data.missing:
            logger.info("There are no pictures of the shoeboxes. %s", data.missing)
        elif data.refits:
            same = sum(map(data.reproduces, data.refits))
            logger.info("%d of %d pictures reproduce the table's value.", same, len(data.refits))
    logger.info("\nFor a paper's methods:\n%s\n", methods)
    if output.html:
        write_text(output.html, page)
    if output.reflections:
        datasets[0].table.select(flex.bool(datasets[0].changes.changed)).as_file(output.reflections)
        logger.info("Saved the changed reflections to %s", output.reflections)
    if any(data.warns for data in datasets):
        sys.exit(2)


if __name__ == "__main__":
    run()
