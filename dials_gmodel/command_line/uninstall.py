"""Remove dials_gmodel, and give DIALS its own dials.model_background back.

Where both share an environment, pip writes our script over DIALS', and deletes it again.
"""

import argparse
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from dials_gmodel import code_cache

# The second line is a command to the shell and a string to Python, so any path will do.
STOCK_SCRIPT = """#!/bin/sh
'''exec' "{python}" "$0" "$@"
'''
from dials.command_line.model_background import run

run()
"""


def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.uninstall."""
    argparse.ArgumentParser(prog="dials_gmodel.uninstall", description=__doc__).parse_args(args)
    shutil.rmtree(code_cache.INSTALLED, ignore_errors=True)  # pip does not know of it
    command = [sys.executable, "-m", "pip", "uninstall", "--yes", "dials_gmodel"]
    if status := subprocess.run(command, check=False).returncode:
        sys.exit(status)
    script = Path(sysconfig.get_path("scripts"), "dials.model_background")
    if script.with_name("dials.integrate").exists() and not script.exists():
        script.write_text(STOCK_SCRIPT.format(python=sys.executable))
        script.chmod(0o755)
        print(f"Restored DIALS' own {script}")


if __name__ == "__main__":
    run()
