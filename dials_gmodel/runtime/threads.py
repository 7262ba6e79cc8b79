"""Share work among threads. The compiled loops release the GIL, so they run side by side.

No result may depend on the number of threads, so sums are cut into a fixed number of pieces.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

PIECES = 4  # of a pixel array; more use more cores, and each has sums of its own to clear and add
SMALLEST_PIECE = 1 << 17  # pixels; less is not worth waking a thread for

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
