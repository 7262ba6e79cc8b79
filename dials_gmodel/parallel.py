"""Share work among threads, as compiled loops release the GIL; and other work among processes.

No result may depend on the number of threads, so sums are cut into a fixed number of pieces.
"""

import concurrent.futures
import contextlib
import contextvars
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

PIECES = 4  # of a pixel array; each has sums of its own to clear and add
SMALLEST_PIECE = 1 << 17  # pixels, which take about as long as waking a thread

Item = TypeVar("Item")
Result = TypeVar("Result")

# A worker starts with the default, so work is never shared out twice.
_threads = contextvars.ContextVar("threads", default=1)


@contextlib.contextmanager
def using_threads(number: int) -> Iterator[None]:
    """Allow `each` so many threads."""
    token = _threads.set(max(number, 1))
    try:
        yield
    finally:
        _threads.reset(token)


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return `work` of each item, in order. No thread outlives the call, so it is safe to fork."""
    items = list(items)
    if (number := min(_threads.get(), len(items))) <= 1:
        return [work(item) for item in items]
    pool = concurrent.futures.ThreadPoolExecutor(number)
    try:
        return list(pool.map(lambda item: contextvars.Context().run(work, item), items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_pieces(work: Callable[[slice], Result], size: int) -> list[Result]:
    """Return `work` of each piece of an array of this size."""
    count = min(PIECES, size // SMALLEST_PIECE + 1)
    return each(work, [slice(size * k // count, size * (k + 1) // count) for k in range(count)])


_inherited: list[Callable[..., Any]] = []  # in a forked process: its work


def _start_process(work: Callable[..., Any]) -> None:
    _inherited.append(work)
    parent: Any = multiprocessing.parent_process()  # a killed one must leave no process behind
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


def _call(argument: Any) -> Any:
    return _inherited[-1](argument)


@contextlib.contextmanager
def in_processes(work: Callable[[Item], Result], number: int) -> Iterator[Callable[[Item], Result]]:
    """Yield a function that does `work` in one of so many forks. Enter it before any thread runs.

    Only on Linux is a fork safe once the system's libraries are loaded.
    """
    if number < 2 or sys.platform != "linux" or multiprocessing.current_process().daemon:
        yield work
        return
    context = multiprocessing.get_context("fork")
    owner = os.getpid()
    with concurrent.futures.ProcessPoolExecutor(number, context, _start_process, (work,)) as pool:
        pool.submit(int).result()
        yield lambda item: pool.submit(_call, item).result() if os.getpid() == owner else work(item)


def each_in_processes(
    work: Callable[[Item], Result], items: Iterable[Item], number: int
) -> list[Result]:
    """Do as `each`, for work that holds the GIL. Only the items and the results are pickled."""
    with in_processes(work, number) as call, using_threads(1 if call is work else number):
        return each(call, items)
