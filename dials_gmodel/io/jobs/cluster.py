"""Send work to other processes as `mp.method` asks, and name the cause if that fails.

We submit to Grid Engine ourselves. DIALS' way needs a cctbx build, and fails on 3.12.
"""

import concurrent.futures
import contextlib
import errno
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import dials.util.mp

from dials_gmodel.errors import InputError, first_line

# It imports nothing of ours, so that it can say so if that is what the node lacks.
WORKER = f"""
import os, pickle, sys
from dials.util.mp import multi_node_parallel_map
try:
    with open(sys.argv[1] + ".in", "rb") as stream:
        function, items = pickle.load(stream)
    results = multi_node_parallel_map(function, items, 1, len(items), "multiprocessing")
    with open(sys.argv[1] + ".part", "wb") as stream:
        pickle.dump(results, stream, pickle.HIGHEST_PROTOCOL)
    os.replace(sys.argv[1] + ".part", sys.argv[1] + ".out")
except OSError as error:
    if error.errno in ({errno.ENOSPC}, {errno.EDQUOT}):  # then no log could say it
        os._exit({errno.ENOSPC})
    raise
"""

KILLED = "was killed, perhaps for its memory or its time. Try again, or with a smaller nproc"
NO_PLUGIN = "cannot import dials_gmodel or numba. Run dials_gmodel.check on that node"
DISK_FULL = "could not write its files, as the disk is full"


class JobError(RuntimeError):
    """A job ended without a result."""


class _Jobs:
    """The jobs of one map, with their files in a folder that the nodes can see."""

    def __init__(self, folder: Path, function: Callable[[Any], Any], nproc: int):
        self.folder = folder
        self.function = function
        self.nproc = nproc
        self.running: list[subprocess.Popen[str]] = []
        self.cancelled = False
        self.lock = threading.Lock()

    def run(self, number: int, items: Sequence[Any]) -> Path:
        stem = self.folder / str(number)
        script = stem.with_suffix(".sh")
        log = stem.with_suffix(".log")
        with self.lock:
            if self.cancelled:
                raise JobError("cancelled")
            with open(stem.with_suffix(".in"), "wb") as stream:
                pickle.dump((self.function, items), stream, pickle.HIGHEST_PROTOCOL)
            script.write_text(f"exec {shlex.join([sys.executable, '-c', WORKER, str(stem)])}\n")
            options = f"-sync y -terse -cwd -V -S /bin/sh -j y -pe smp {self.nproc}"
            command = [
                "qsub",
                *options.split(),
                "-N",
                self.folder.name,
                "-o",
                str(log),
                str(script),
            ]
            qsub = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            )
            self.running.append(qsub)
        said = qsub.communicate()[0]
        if stem.with_suffix(".out").exists():
            return stem.with_suffix(".out")
        if qsub.returncode == errno.ENOSPC:
            raise OSError(errno.ENOSPC, "No space left on device")
        if not re.search(r"^\d+$", said, re.MULTILINE):  # -terse prints the number of a job
            raise JobError(f"qsub said {said.strip()}")
        last = log.read_text(errors="replace").strip().splitlines()[-1:] if log.exists() else []
        raise JobError(last[0] if last and "with exit code" in said else "killed")

    def cancel(self) -> None:
        with self.lock:
            self.cancelled = True
        while waiting := [qsub for qsub in self.running if qsub.poll() is None]:
            # Repeated, as a job cannot be deleted until its submission has arrived.
            subprocess.run(["qdel", self.folder.name], capture_output=True, check=False)
            with contextlib.suppress(subprocess.TimeoutExpired):
                waiting[0].wait(timeout=2)


def _on_grid_engine(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    njobs: int,
    nproc: int,
    callback: Callable[[Any], Any] | None,
) -> list[Any]:
    """Run `function` on each item, `nproc` to a job and `njobs` jobs at a time."""
    if not shutil.which("qsub"):
        raise JobError("there is no qsub on the path")
    results = []
    with (
        tempfile.TemporaryDirectory(prefix="dials_gmodel_jobs_", dir=".") as folder,
        concurrent.futures.ThreadPoolExecutor(njobs) as pool,
    ):
        jobs = _Jobs(Path(folder).resolve(), function, nproc)
        futures = [
            pool.submit(jobs.run, k, items[k : k + nproc]) for k in range(0, len(items), nproc)
        ]
        try:
            for future in concurrent.futures.as_completed(futures):
                future.result()
        finally:
            jobs.cancel()
        for future in futures:
            with open(future.result(), "rb") as stream:
                results += pickle.load(stream)
    for result in results:
        if callback is not None:
            callback(result)
    return results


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
            return _on_grid_engine(func, list(iterable), njobs, nproc, callback)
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
        elif isinstance(error, JobError):
            cause = f"failed: {first_line(error)}"
        else:
            raise
        raise InputError(f"A job (mp.method={method}) {cause}.") from None
