"""Run commands on simulated sweeps, with this Python, so that they see this package."""

import subprocess
import sys
from pathlib import Path

from dials_gmodel.errors import InputError


def dials_command(name: str) -> list[str]:
    """Return the start of a command line for DIALS' own dials.`name`."""
    module = "dials_import" if name == "import" else name
    return [sys.executable, "-m", f"dials.command_line.{module}"]


def our_command(name: str) -> list[str]:
    """Return the start of a command line for this package's dials.`name`."""
    return [sys.executable, "-m", f"dials_gmodel.command_line.{name}"]


def run_dials(name: str, *arguments: str | Path, cwd: Path) -> str:
    """Run one of DIALS' commands in a folder, and return what it printed."""
    return _run(name, [*dials_command(name), *arguments], cwd)


def run_ours(name: str, *arguments: str | Path, cwd: Path) -> str:
    """Run one of this package's commands in a folder, and return what it printed."""
    return _run(name, [*our_command(name), *arguments], cwd)


def _run(name: str, command: list[str | Path], cwd: Path) -> str:
    result = subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", check=False)
    if result.returncode not in ((0, 2) if name == "inspect" else (0,)):  # 2 is its warning
        ending = (result.stdout + result.stderr)[-3000:]
        raise InputError(f"dials.{name} failed in {cwd}:\n{ending}")
    return result.stdout


def integrate(folder: Path, name: str, *options: str) -> str:
    """Integrate the folder's refined files into NAME.expt and NAME.refl; return the log."""
    suffixes = {"experiments": "expt", "reflections": "refl", "log": "log", "phil": "phil"}
    outputs = (f"output.{kind}={name}.{suffix}" for kind, suffix in suffixes.items())
    return run_dials("integrate", "refined.expt", "refined.refl", *options, *outputs, cwd=folder)
