"""Run DIALS' commands with this Python, so that they see this package."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

from dials_gmodel.errors import InputError


def dials_command(name: str) -> list[str]:
    """Return the start of a command line for dials.`name`."""
    return [sys.executable, "-m", f"dials.command_line.{'dials_import' if name == 'import' else name}"]


def run_dials(name: str, *arguments: str | Path, cwd: Path) -> str:
    """Run dials.`name` in a folder and return what it printed."""
    command = [*dials_command(name), *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    if result.returncode:
        raise InputError(f"dials.{name} failed in {cwd}:\n{(result.stdout + result.stderr)[-3000:]}")
    return result.stdout
