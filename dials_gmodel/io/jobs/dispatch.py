"""Spread the passes over the frames: among threads here, or through DIALS' job dispatch."""

import dataclasses
from typing import Any

from tqdm import tqdm

from dials_gmodel.build.job import Runner
from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Params
from dials_gmodel.io.jobs.cluster import parallel_map
from dials_gmodel.io.jobs.resources import available_memory, cores_allowed
from dials_gmodel.log import details
from dials_gmodel.parallel import using_threads

WORKER_BYTES_PER_PIXEL = 160  # a job's sums, and their copies on the way back
SHARED_BYTES_PER_PIXEL, THREAD_BYTES_PER_PIXEL = 70, 20
THREAD_BYTES = 100 << 20  # its stack and its allocator's arena, which ulimit -v counts
MOST_THREADS = 16  # beyond which they wait for memory


def thread_count(nproc: Any, pixels: int) -> int:
    """Return the threads that `nproc` allows and the memory can hold."""
    wanted = cores_allowed(nproc)
    room = available_memory() - SHARED_BYTES_PER_PIXEL * pixels
    return max(
        min(wanted, MOST_THREADS, room // (THREAD_BYTES_PER_PIXEL * pixels + THREAD_BYTES)), 1
    )


@dataclasses.dataclass
class _Job:
    survey: Any
    nproc: int

    def __call__(self, blocks: dict[int, list[int]]) -> list[Any]:
        """Return the findings in a list, which the receiver can empty to free them."""
        if not blocks:
            return []
        try:
            geometry = getattr(self.survey, "layout", self.survey).geometry
            with using_threads(thread_count(self.nproc, geometry.size)):  # by this node's limits
                return [self.survey(blocks)]
        except InputError as error:  # raised here, it would come back wrapped in a traceback
            return [error]


class DialsRunner(Runner):
    """Runs surveys as the `integration.mp` parameters ask."""

    def __init__(self, mp: Params, pixels: int):
        self.nproc = cores_allowed(mp.nproc)
        self.threads = thread_count(self.nproc, pixels)
        self.method = mp.method or "multiprocessing"
        self.njobs = mp.njobs or 1
        if self.method == "multiprocessing":  # these jobs share this machine's memory
            self.njobs = max(
                min(self.njobs, available_memory() // (WORKER_BYTES_PER_PIXEL * pixels)), 1
            )

    def run(self, label: str, survey: Any, blocks: dict[int, list[int]]) -> Any:
        items = list(blocks.items())
        if (njobs := min(self.njobs, len(items))) == 1:
            details.info(" %s in %d thread(s)", label, self.threads)
            frames = sum(map(len, blocks.values()))
            with tqdm(None, label, frames, unit="image", disable=None) as bar:
                return survey(blocks, bar.update)
        details.info(" %s in %d jobs of %d thread(s) (%s)", label, njobs, self.nproc, self.method)
        parts = [dict(items[i::njobs]) for i in range(njobs)]
        # DIALS books `nproc` slots for a job, and gives it as many items.
        slots: list[Any] = [item for part in parts for item in (part, *[{}] * (self.nproc - 1))]
        results = parallel_map(_Job(survey, self.nproc), slots, njobs, self.nproc, self.method)
        total = None
        for result in results[:: self.nproc]:
            if isinstance(found := result.pop(), InputError):
                raise found
            if total is None:
                total = found
            else:
                total.merge(found)
        return total
