"""Run commands in one folder, each only if what it starts from has changed."""

from __future__ import annotations

import json
import os
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from dials_gmodel import __version__
from dials_gmodel.errors import InputError
from dials_gmodel.log import logger


class Steps:
    """The steps of one comparison. Each leaves NAME.log, and NAME.done once it has ended well."""

    def __init__(self, folder: Path):
        self.folder = folder

    def once(
        self, name: str, inputs: Sequence[object], outputs: Sequence[str], work: Callable[[], None]
    ) -> None:
        """Do some work unless its outputs were made from these inputs: files, and settings."""
        done, stamp = (
            self.folder / f"{name}.done",
            json.dumps([__version__, *map(self._state, inputs)]),
        )
        there = all((self.folder / output).exists() for output in [*outputs, done.name])
        if there and done.read_text() == stamp:
            logger.info("%s: done before", name)
            return
        done.unlink(missing_ok=True)
        logger.info("%s ...", name)
        started = time.monotonic()
        work()
        done.write_text(stamp)
        logger.info("%s: done in %.1f s", name, time.monotonic() - started)

    def run(
        self, name: str, command: Sequence[str | Path], outputs: Sequence[str], *loose: str
    ) -> None:
        """Run a command. Its `loose` arguments, such as nproc, do not change the result."""
        log = self.folder / f"{name}.log"

        def work() -> None:
            for output in outputs:
                (self.folder / output).unlink(missing_ok=True)
            with open(log, "wb") as stream:
                status = subprocess.call(
                    [*command, *loose], cwd=self.folder, stdout=stream, stderr=subprocess.STDOUT
                )
            if status or not all((self.folder / output).exists() for output in outputs):
                last = log.read_text(errors="replace").strip().splitlines()[-1:] or ["killed"]
                raise InputError(f"The step {name} failed: {last[0][:300]}\nIts log is {log}")

        self.once(name, command, outputs, work)

    def _state(self, item: object) -> object:
        if os.path.isfile(path := os.path.join(self.folder, str(item))):
            return str(item), os.stat(path).st_size, os.stat(path).st_mtime_ns
        return str(item)
