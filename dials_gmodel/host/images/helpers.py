"""Read frames in other processes, for the formats that only dxtbx knows.

dxtbx holds the GIL while it reads, so threads gain nothing from it. Each helper is forked with the
sweep in hand, and hands frames back through memory that it shares.
"""

from __future__ import annotations

import contextlib
import mmap
import multiprocessing
import os
import queue
import signal
from collections.abc import Callable
from typing import Any

import numpy as np

from dials_gmodel.modelling.frames import Frame


class Helpers:
    """Processes that call `read`, for frames of so many pixels. Make them before any thread."""

    def __init__(self, read: Callable[[int], Frame], pixels: int, number: int):
        self.owner, self.processes = os.getpid(), []
        self.idle: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        context = multiprocessing.get_context("fork")
        for _ in range(number):
            room = np.frombuffer(mmap.mmap(-1, 5 * pixels), np.uint8)
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(read, theirs, ours, room), daemon=True)
            process.start()
            theirs.close()
            self.processes.append(process)
            self.idle.put((ours, room))

    @staticmethod
    def possible() -> bool:
        """Tell whether this process may have any."""
        can_fork = "fork" in multiprocessing.get_all_start_methods()
        return can_fork and not multiprocessing.current_process().daemon

    def read(self, index: int) -> Frame | None:
        """Return a frame; or None, and then reading it here will say what is wrong."""
        if os.getpid() != self.owner:
            return None
        pipe, room = self.idle.get()
        try:
            pipe.send(index)
            if (answer := pipe.recv()) is None:
                return None
            values, usable = np.split(room, [room.size // 5 * 4])
            return Frame(values.view(answer[0]).copy(), usable.copy(), *answer[1:])
        except (EOFError, OSError):  # the helper was killed
            return None
        finally:
            self.idle.put((pipe, room))

    def close(self) -> None:
        """End them."""
        for process in self.processes:
            process.kill()
            process.join()


def _serve(read: Callable[[int], Frame], pipe: Any, other_end: Any, room: Any) -> None:
    other_end.close()  # or a killed owner would never be missed
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    values, usable = np.split(room, [room.size // 5 * 4])
    with contextlib.suppress(EOFError, OSError):
        while True:
            index, answer = pipe.recv(), None
            with contextlib.suppress(Exception):
                frame = read(index)
                values.view(frame.values.dtype)[:], usable[:] = frame[:2]
                answer = frame.values.dtype, *frame[2:]
            pipe.send(answer)
