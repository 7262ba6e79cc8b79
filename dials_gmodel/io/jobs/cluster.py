"""Send work to other processes as `mp.method` asks, and name the cause if that fails."""

from __future__ import annotations

import contextlib
import errno
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dials.util.mp

from dials_gmodel.errors import InputError, first_line
from dials_gmodel.io.jobs import grid_engine

KILLED = "was killed, perhaps for its memory or its time. Try again, or with a smaller nproc"
NO_PLUGIN = "cannot import dials_gmodel or numba. Run dials_gmodel.check on that node"
DISK_FULL = "could not write its files, as the disk is full"


def parallel_map(
    func: Callable[[Any], Any],
    iterable: Iterable[Any],
    njobs: int = 1,
    nproc: int = 1,
    cluster_method: str | None = None,
    callback: Callable[[Any], Any] | None = None,
    **options: Any,
) -> list[Any]:
    """Do as DIALS' `multi_node_parallel_map`."""
    with _naming_the_cause(cluster_method or "multiprocessing"):
        if cluster_method == "sge":
            return grid_engine.parallel_map(func, list(iterable), njobs, nproc, callback)
        options |= {"cluster_method": cluster_method, "callback": callback}
        return list(dials.util.mp.multi_node_parallel_map(func, iterable, njobs, nproc, **options))


@contextlib.contextmanager
def _naming_the_cause(method: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        text = str(error)
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or "No space left" in text:
            cause = DISK_FULL
        elif re.search(r"(No module named '|import of )(dials_gmodel|numba)", text):
            cause = NO_PLUGIN
        elif isinstance(error, MemoryError) or re.search(r"exit code = -\d|killed", text):
            cause = KILLED
        elif isinstance(error, grid_engine.JobError):
            cause = f"failed: {first_line(error)}"
        else:
            raise
        raise InputError(f"A job (mp.method={method}) {cause}.") from None
