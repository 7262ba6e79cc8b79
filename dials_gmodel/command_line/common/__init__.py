"""What the commands share: parsing as DIALS does, and its log.

It is a package because a cctbx build makes a command of every file beside the commands.
"""

import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dials.util
import dials.util.log
import dials.util.phil
from dials.util.version import dials_version
from libtbx.utils import Sorry

from dials_gmodel import __version__
from dials_gmodel.errors import InputError
from dials_gmodel.files import atomic_write, check_writable
from dials_gmodel.io.dials_types import Parser
from dials_gmodel.io.merged.reading import read_text, short_reading_errors
from dials_gmodel.log import logger

PHIL_SUFFIXES = (".phil", ".param", ".params", ".eff", ".def")


def parse(parser: Parser, args: Sequence[str] | None) -> tuple[Any, Any, list[str]]:
    """Return the parameters, the options, and the arguments that are neither."""
    words = list(sys.argv[1:] if args is None else args)
    with tempfile.TemporaryDirectory() as folder:
        for number, word in enumerate(words):
            if word.lower().endswith(PHIL_SUFFIXES) and os.path.isfile(word):
                words[number] = os.path.join(folder, f"{number}.phil")
                write_plain_phil(word, words[number])
        try:
            return parser.parse_args(words, show_diff_phil=False, return_unhandled=True)
        except (
            RuntimeError,
            ValueError,
            OSError,
            Sorry,
            dials.util.Sorry,
        ) as error:  # how phil refuses a value
            raise InputError(str(error).strip()) from None


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Raise InputError unless each output can be written without spoiling another file."""
    taken = {os.devnull}
    for path in filter(None, outputs):
        check_writable(path)
        if os.path.exists(path) and any(
            os.path.exists(i) and os.path.samefile(path, i) for i in inputs
        ):
            raise InputError(f"Cannot write {path}: it is also an input.")
        if (real := os.path.realpath(path)) in taken - {os.devnull}:
            raise InputError(f"Cannot write {path}: it is also another output.")
        taken.add(real)


def claim_folder(folder: Path, marker: str) -> None:
    """Make a folder to work in. Raise InputError if it holds files, and not this marker."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / marker).exists():
            raise InputError(f"{folder} holds other files. Name a new or empty folder.")
        (folder / marker).touch()
    except OSError as error:
        raise InputError(f"Cannot work in {folder}: {error.strerror}.") from None


def start_log(path: str | None, options: Any, parser: Parser) -> None:
    """Open the log, and begin it with the versions and the changed parameters."""
    dials.util.log.config(verbosity=options.verbose, logfile=path)
    logger.info("%s\ndials_gmodel %s", dials_version(), __version__)
    if changed := parser.diff_phil.as_str():
        logger.info("The following parameters have been modified:\n\n%s", changed)


def write_text(path: str, text: str) -> None:
    """Write an output file, and say so."""
    with atomic_write(path) as stream:
        stream.write(text.encode("utf-8", "replace"))
    logger.info("Saved %s", os.path.abspath(path))


def write_plain_phil(source: str, target: str) -> None:
    """Copy a file of parameters, however it was saved, into the form that DIALS reads."""
    with short_reading_errors(source):
        scope = dials.util.phil.parse(read_text(source))
        scope = scope.process_includes(None, os.path.dirname(os.path.abspath(source)))
    text = f"{scope.as_str(attributes_level=0)}\n"
    if not os.path.exists(target) or Path(target).read_text() != text:  # or its steps are redone
        Path(target).write_text(text)
