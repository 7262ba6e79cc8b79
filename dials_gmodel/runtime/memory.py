"""Keep the peak of memory down between steps that make and drop detector-sized arrays."""

from __future__ import annotations

import contextlib
import ctypes


def return_freed_memory() -> None:
    """Give the kernel the gaps between arrays, which those of the next step may not fit.

    Does nothing where the C library is not glibc.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
