"""Run `python -m MODULE` in a fork of a process that has loaded DIALS and the compiled code.

A small sweep is integrated in two seconds, and a new Python takes five to load them.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from dials_gmodel.simulate import commands

CONTEXT = multiprocessing.get_context("forkserver")


def use() -> None:
    """Have `run_dials` and `run_ours` start their commands warm."""
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
    CONTEXT.set_forkserver_preload(["validation.preloaded"])
    commands.subprocess = sys.modules[__name__]


def run(command, cwd, **_):
    """Do as `subprocess.run` with captured text, for a command that starts with python -m."""
    assert command[:2] == [sys.executable, "-m"]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        request = list(map(str, command[2:])), Path(cwd).resolve(), dict(os.environ), outputs
        (process := CONTEXT.Process(target=_run, args=request)).start()
        process.join()
        texts = [path.read_text(encoding="utf-8") for path in outputs]
    return subprocess.CompletedProcess(command, process.exitcode, *texts)


def _run(arguments, cwd, environment, outputs):
    multiprocessing.set_start_method(None, force=True)
    sys.argv[:] = arguments
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
    if module := sys.modules.get(arguments[0]):
        module.run()
    else:
        runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)
