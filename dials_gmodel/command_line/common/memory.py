"""Tune the C allocator for a command that makes and drops many detector-sized arrays."""

from __future__ import annotations

import contextlib
import ctypes

M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h
MOST_KEPT_BYTES = 256 << 20


def reuse_freed_memory() -> None:
    """Keep freed images for the next ones; fetching new pages from the kernel is slow.

    Does nothing where the C library is not glibc.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_ARENA_MAX, 1)  # or each thread would keep freed images of its own
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, MOST_KEPT_BYTES)
