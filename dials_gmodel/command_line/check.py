"""Check the installation: print the versions and the active algorithms, and how to mend faults.

It exits with 1 if anything needs mending.
"""

import argparse
import importlib
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dials_gmodel import __version__, code_cache
from dials_gmodel.errors import first_line
from dials_gmodel.requirements import install_line, numba_problem

# DIALS has these, as (module, package).
LIBRARIES = (
    ("numpy", "numpy"), ("scipy", "scipy"), ("matplotlib", "matplotlib"), ("PIL", "pillow"),
    ("jinja2", "jinja2"), ("tqdm", "tqdm"), ("psutil", "psutil"),
    ("threadpoolctl", "threadpoolctl"),
)  # fmt: skip


class Item(NamedTuple):
    """One thing that was looked at."""

    name: str
    state: str
    cure: str | None = None


def _libraries() -> Iterator[Item]:
    for module, package in LIBRARIES:
        try:
            yield Item(package, importlib.import_module(module).__version__)
        except Exception as error:
            yield Item(
                package, first_line(error), f"Run: {sys.executable} -m pip install {package}"
            )
    yield _pandas()
    if numba_problem():
        yield Item("numba", "cannot be used", numba_problem())
        return
    yield Item("numba", sys.modules["numba"].__version__)
    if folder := next((f for f in code_cache.folders() if any(f.glob("*.nbi"))), None):
        yield Item("compiled code", str(folder))
    else:
        yield Item("compiled code", "none, so a first run is slow", "Run: dials_gmodel.compile")


def _pandas() -> Item:
    """pandas 3 lends read-only arrays, to which some versions of dials.scale write."""
    try:
        import pandas
        from dials.algorithms.scaling.Ih_table import IhTable
        from dials.array_family import flex
        from dxtbx import flumpy
    except Exception:
        return Item("pandas", "not tried, as DIALS' scaling cannot be loaded")
    from cctbx import sgtbx

    table = flex.reflection_table()
    table["miller_index"] = flex.miller_index([(1, 0, 0)] * 2)
    for name in ("intensity", "variance", "inverse_scale_factor"):
        table[name] = flex.double(2, 1.0)
    try:
        block = IhTable([table], sgtbx.space_group()).blocked_data_list[0]
        flumpy.from_numpy(block.intensities)
    except Exception as error:
        if int(pandas.__version__.partition(".")[0]) >= 3:
            state = f"{pandas.__version__}, with which this DIALS cannot scale: {first_line(error)}"
            return Item("pandas", state, f'Run: {sys.executable} -m pip install "pandas<3"')
    return Item("pandas", pandas.__version__)


def _algorithms() -> Iterator[Item]:
    try:
        from dials.extensions import Background
        from dials.util.version import dials_version

        yield Item("DIALS", dials_version())
        found = {
            name: Background.load(name) for name in ("glm", "gmodel") if Background.extensions()
        }
    except Exception as error:
        cure = "Install dials_gmodel with DIALS' own Python: libtbx.python in a cctbx build."
        if getattr(error, "name", None) != "dials":
            cure = "DIALS itself cannot be loaded. Mend that first, until dials.version runs."
        yield Item("DIALS", first_line(error), cure)
        return
    for name, extension in found.items():
        if extension.__module__.startswith("dials_gmodel.") and not numba_problem():
            yield Item(f"algorithm={name}", "from dials_gmodel")
        elif numba_problem():
            yield Item(
                f"algorithm={name}", "DIALS' own" if name == "glm" else "stops, for want of numba"
            )
        else:
            cure = f"The plugin is not registered. In its checkout, run: {install_line('.')}"
            yield Item(f"algorithm={name}", "DIALS' own", cure)


def _commands() -> Iterator[Item]:
    """Ask the commands on the path, which may belong to another Python than this one."""
    beside = Path(sys.argv[0]).resolve().parent
    for name, options, mark, otherwise in (
        ("dials.integrate", ["-c", "-e2"], "stock_gmodel", "does not see the plugin"),
        ("dials.model_background", ["-c"], "smoothing", "is DIALS' own"),
    ):
        if not (path := shutil.which(name)):
            yield Item(name, "not on the path", "Source DIALS' environment first.")
        elif (
            mark
            in subprocess.run([path, *options], capture_output=True, text=True, check=False).stdout
        ):
            yield Item(name, f"{path} uses the plugin")
        else:
            cure = f"Put {beside} first on the path, or the plugin's folder on PYTHONPATH."
            cure += " dials_gmodel.model_background is always ours." * ("model" in name)
            yield Item(name, f"{path} {otherwise}", cure)


def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.check."""
    argparse.ArgumentParser(prog="dials_gmodel.check", description=__doc__).parse_args(args)
    items = [
        Item("dials_gmodel", f"{__version__} in {code_cache.PACKAGE}"),
        Item("Python", f"{platform.python_version()} at {sys.executable}"),
        *_libraries(),
        *_algorithms(),
        *_commands(),
    ]
    for item in items:
        print(f"{'!!' if item.cure else 'ok'}  {item.name:24}{item.state}")
    faults = [item for item in items if item.cure]
    print("\nTo mend:" if faults else "\nNothing needs mending.")
    for item in faults:
        print(f"- {item.name}: {item.cure}")
    sys.exit(bool(faults))


if __name__ == "__main__":
    run()
