"""Run `python -m MODULE` in a fork of a process that has imported the large libraries already.

Each of the tests' hundreds of commands would spend two seconds on those. The command itself, the
plugin and numba are imported afresh each time, and it ends as any Python process does.
"""

import functools
import gc
import importlib
import json
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

LIBRARIES = (
    "dials.array_family.flex", "dials.util.options", "dials.algorithms.refinement.refiner",
    "dxtbx.format.Registry", "iotbx.merging_statistics", "mmtbx.scaling.twin_analyses",
    "matplotlib.pyplot", "pandas", "scipy.ndimage", "scipy.stats", "sklearn.cluster", "jinja2",
)  # fmt: skip


@functools.cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], text=True, **pipes)


def run(command, cwd, **_):
    """Do as `subprocess.run` with captured text, for a command that starts with python -m."""
    assert command[:2] == [sys.executable, "-m"]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        request = command[2:], Path(cwd).resolve(), dict(os.environ), outputs
        print(json.dumps(request, default=str), file=_server().stdin, flush=True)
        status = int(_server().stdout.readline())
        texts = [path.read_text(encoding="utf-8") for path in outputs]
    return subprocess.CompletedProcess(command, status, *texts)


def _serve():
    for name in LIBRARIES:
        importlib.import_module(name)
    assert not {"numba", "dials_gmodel"} & set(sys.modules)
    gc.freeze()
    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        sys.argv[:], sys.path[0], environment, outputs = json.loads(line)
        os.chdir(sys.path[0])
        os.environ.clear()
        os.environ.update(environment)
        for number, path in enumerate([os.devnull, *outputs]):
            os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        return


if __name__ == "__main__":
    _serve()
