"""What the installed scripts call. They stop with a short message if numba is not usable."""

import functools
import importlib
import sys

from dials_gmodel.requirements import numba_problem


def _start(command: str) -> None:
    if problem := numba_problem():
        sys.exit(f"Error: dials_gmodel needs numba, but {problem}")
    importlib.import_module(f"dials_gmodel.command_line.{command}").run()


def model_background() -> None:
    """Run ours; or without numba DIALS' own, whose script ours may have replaced."""
    if (problem := numba_problem()) and "dials_gmodel." not in sys.argv[0].rpartition("/")[2]:
        print(
            f"Warning: DIALS' own command is used, not that of dials_gmodel, as {problem}",
            file=sys.stderr,
        )
        importlib.import_module("dials.command_line.model_background").run()
    else:
        _start("model_background")


ice_report, compare, inspect, demo = (
    functools.partial(_start, name) for name in ("ice_report", "compare", "inspect", "demo")
)
