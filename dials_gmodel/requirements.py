"""What the package needs beside DIALS.

None of it is a declared requirement: up to DIALS 3.23, one that is unmet stops every command.
"""

import functools
import importlib
import sys

from dials_gmodel.errors import InputError, first_line


def install_line(*packages: str) -> str:
    """Return the command that installs packages without replacing DIALS' NumPy."""
    import numpy

    return f"{sys.executable} -m pip install {' '.join(packages)} numpy=={numpy.__version__}"


@functools.cache
def numba_problem() -> str | None:
    """Return why numba cannot be used, and what to do about it; or None if it can."""
    try:
        importlib.import_module("dials_gmodel.compiled")
    except Exception as error:  # a broken build can fail in any way
        cure = install_line("--upgrade", "numba")
        return f"numba cannot be used ({first_line(error)}). Install it with:\n  {cure}"
    return None


def require_numba() -> None:
    """Raise InputError unless numba works."""
    if problem := numba_problem():
        raise InputError(f"dials_gmodel needs numba, but {problem}")
