"""What the installed scripts call. They stop with a short message if numba is not usable."""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Sequence

from dials_gmodel.command_line.common.start_up import quick_imports
from dials_gmodel.runtime.requirements import numba_problem


def _start(command: str, quickly: bool = False, also: Sequence[str] = ()) -> None:
    """Run a command. It will need the modules `also`, which load more quickly with the rest."""
    with quick_imports() if quickly else contextlib.nullcontext():
        if problem := numba_problem():
            sys.exit(f"Error: dials_gmodel needs numba, but {problem}")
        module = importlib.import_module(f"dials_gmodel.command_line.{command}")
        for name in also:
            importlib.import_module(name)
    module.run()


def model_background() -> None:
    """Run ours; or without numba DIALS' own, whose script ours may have replaced."""
    if (problem := numba_problem()) and "dials_gmodel." not in sys.argv[0].rpartition("/")[2]:
        print(
            f"Warning: DIALS' own command is used, not that of dials_gmodel, as {problem}",
            file=sys.stderr,
        )
        importlib.import_module("dials.command_line.model_background").run()
    else:
        _start("model_background", quickly=True)


def ice_report() -> None:
    """Run dials.ice_report."""
    _start("ice_report", quickly=True, also=["dials_gmodel.tools.pages.ice_plots"])


def compare() -> None:
    """Run dials_gmodel.compare."""
    _start("compare")


def demo() -> None:
    """Run dials_gmodel.demo."""
    _start("demo")
