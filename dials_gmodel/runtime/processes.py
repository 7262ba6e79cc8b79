"""Share among processes the work that holds the GIL, such as drawing."""

from __future__ import annotations

import concurrent.futures
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")

_tasks: Sequence[Callable[[], Any]] = ()


def _run(number: int) -> Any:
    return _tasks[number]()


def forked(tasks: Sequence[Callable[[], Result]], processes: int) -> list[Result]:
    """Return the result of each task. Only the results are pickled. No thread may be running."""
    global _tasks
    if (processes := min(processes, len(tasks))) < 2 or sys.platform != "linux":
        return [task() for task in tasks]
    _tasks, context = tasks, multiprocessing.get_context("fork")
    try:
        with concurrent.futures.ProcessPoolExecutor(processes, context) as pool:
            return list(pool.map(_run, range(len(tasks))))
    finally:
        _tasks = ()
