"""Compile the package's loops now, so that no run has to wait for that.

Run it once, as the owner of the installation. Every user and every cluster node then shares
the result.
"""

import argparse
import compileall
import os
import subprocess
import sys
from collections.abc import Sequence

from dials_gmodel import code_cache
from dials_gmodel.errors import InputError, short_errors
from dials_gmodel.io.jobs.resources import available_cores
from dials_gmodel.requirements import require_numba

CODE = "from dials_gmodel.simulate.exercise import exercise; exercise()"
FIT = "from dials_gmodel.simulate.exercise import exercise_the_fit; exercise_the_fit()"


@short_errors()
def run(args: Sequence[str] | None = None) -> None:
    """Run dials_gmodel.compile."""
    parser = argparse.ArgumentParser(prog="dials_gmodel.compile", description=__doc__)
    parser.add_argument("--here", action="store_true", help="only for processors like this one")
    here = parser.parse_args(args).here
    require_numba()
    targets = code_cache.targets()[: 1 if here else None]
    parts = (CODE, FIT) if available_cores() >= 2 * len(targets) else (CODE,)
    home = code_cache.PACKAGE.parent
    print("Compiling what is not compiled yet. That takes a minute or two...", flush=True)
    # Python puts its working folder first on the path, and that may be a checkout.
    jobs = [
        subprocess.Popen(
            [sys.executable, "-c", f"import sys; sys.path[0] = sys.argv[1]; {part}", home],
            env=os.environ | {"NUMBA_CPU_NAME": target, "NUMBA_CPU_FEATURES": ""},
        )
        for target in targets
        for part in parts
    ]
    compileall.compile_dir(code_cache.PACKAGE, quiet=2)  # pip leaves this out of editable installs
    if {job.wait() for job in jobs} != {0}:
        raise InputError("Compiling failed. dials_gmodel.check may say why.")
    shared, own = code_cache.folders()
    if any(shared.glob("*.nbi")):
        print(f"The compiled code is in {shared.parent}")
    elif any(own.glob("*.nbi")):
        print(f"The installation is read-only, so the code is in {own.parent}, for you alone.")
    else:
        raise InputError("No folder could be written. Name one with NUMBA_CACHE_DIR.")


if __name__ == "__main__":
    run()
