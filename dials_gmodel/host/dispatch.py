"""Spread the passes over the frames through DIALS' job dispatch, and show their progress."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import Any

import dials.util.mp
import psutil
from tqdm import tqdm

from dials_gmodel.dials_types import Params
from dials_gmodel.errors import InputError
from dials_gmodel.log import logger
from dials_gmodel.modelling.job import Runner

WORKER_BYTES_PER_PIXEL = 160  # a worker's sums, and their copies on the way back
AUTO_FRAMES_PER_WORKER = 50  # fewer do not repay the cost of returning the sums


def _available_cores() -> int:
    try:
        from dials.util.system import CPU_COUNT
    except ImportError:
        return int(dials.util.mp.available_cores())
    return int(CPU_COUNT)


@dataclasses.dataclass
class _Job:
    survey: Any

    def __call__(self, blocks: dict[int, list[int]]) -> list[Any]:
        """Return the findings in a list, which the receiver can empty to free them."""
        try:
            return [self.survey(blocks)]
        except InputError as error:  # raised here, it would come back wrapped in a traceback
            return [error]


class _Progress:
    """A bar on a terminal; a few lines in a log."""

    def __init__(self, label: str, total: int):
        self.label, self.total, self.done = label, total, 0
        self.bar = tqdm(total=total, desc=label, unit="image") if sys.stderr.isatty() else None

    def advance(self, frames: int = 1) -> None:
        steps = min(max(self.total // 25, 1), 10)
        before, self.done = self.done, self.done + frames
        if self.bar is not None:
            self.bar.update(frames)
            if self.done == self.total:
                self.bar.close()
        elif self.done * steps // self.total > before * steps // self.total:
            logger.info(" %s: %d of %d images", self.label, self.done, self.total)


class DialsRunner(Runner):
    """Runs surveys as the `integration.mp` parameters ask."""

    def __init__(self, mp: Params, pixels: int):
        self.automatic = not isinstance(mp.nproc, int)
        self.nproc = _available_cores() if self.automatic else mp.nproc
        affordable = psutil.virtual_memory().available // (WORKER_BYTES_PER_PIXEL * pixels)
        self.most_workers = max(affordable, 1)
        self.njobs, self.method = mp.njobs or 1, mp.method or "multiprocessing"

    def run_here(self, label: str, survey: Any, blocks: dict[int, list[int]]) -> Any:
        return survey(blocks, _Progress(label, sum(map(len, blocks.values()))).advance)

    def run(self, label: str, survey: Any, blocks: dict[int, list[int]]) -> Any:
        items = list(blocks.items())
        frames = sum(map(len, blocks.values()))
        workers = min(self.nproc * self.njobs, len(items), self.most_workers)
        if self.automatic and self.njobs == 1:
            workers = min(workers, max(frames // AUTO_FRAMES_PER_WORKER, 1))
        progress = _Progress(label, frames)
        if workers == 1:
            return survey(blocks, progress.advance)
        shares = [dict(items[i::workers]) for i in range(workers)]
        nproc = min(self.nproc, workers)
        njobs = math.ceil(workers / nproc)
        logger.info(" %s in %d processes (%s, %d job(s))", label, workers, self.method, njobs)
        results = dials.util.mp.multi_node_parallel_map(
            func=_Job(survey),
            iterable=shares,
            njobs=njobs,
            nproc=nproc,
            cluster_method=self.method if njobs > 1 else "multiprocessing",
            preserve_order=True,
        )
        total = None
        for share, result in zip(shares, results, strict=True):
            if isinstance(found := result.pop(), InputError):
                raise found
            if total is None:
                total = found
            else:
                total.merge(found)
            progress.advance(sum(map(len, share.values())))
        return total
