"""Show how far a long step has got, and the time that is left."""

from __future__ import annotations

import sys
import threading
import time

from tqdm import tqdm

from dials_gmodel.runtime.log import details


class Progress:
    """A bar on a terminal; a few lines in a log. Any thread may advance it."""

    def __init__(self, label: str, total: int):
        self.label, self.total, self.done = label, total, 0
        self.started, self.lock = time.monotonic(), threading.Lock()
        self.bar = tqdm(total=total, desc=label, unit="image") if sys.stderr.isatty() else None

    def advance(self, frames: int = 1) -> None:
        """Count some more frames as done."""
        steps = min(max(self.total // 25, 1), 20)
        with self.lock:
            before, self.done = self.done, self.done + frames
            if self.bar is not None:
                self.bar.update(frames)
                if self.done == self.total:
                    self.bar.close()
            elif self.done * steps // self.total > before * steps // self.total:
                left = (time.monotonic() - self.started) * (self.total / self.done - 1)
                rest = f", {tqdm.format_interval(left)} left" * (self.done < self.total)
                details.info(" %s: %d of %d images%s", self.label, self.done, self.total, rest)
