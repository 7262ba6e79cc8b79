"""Files of parameters, however they were saved."""

from __future__ import annotations

import os
from pathlib import Path

import dials.util.phil

from dials_gmodel.tools.reflections.reading import read_text, short_reading_errors


def write_plain_phil(source: str, target: str) -> None:
    """Copy a file of parameters, however it was saved, into the form that DIALS reads."""
    with short_reading_errors(source):
        scope = dials.util.phil.parse(read_text(source))
        scope = scope.process_includes(None, os.path.dirname(os.path.abspath(source)))
    text = f"{scope.as_str(attributes_level=0)}\n"
    if not os.path.exists(target) or Path(target).read_text() != text:  # or its steps are redone
        Path(target).write_text(text)
