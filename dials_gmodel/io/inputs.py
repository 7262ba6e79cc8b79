"""Read DIALS' experiment and reflection files, with short errors."""

import json
import os
import re
from pathlib import Path
from typing import Any

from dials.array_family import flex
from dxtbx.model.experiment_list import ExperimentListFactory

from dials_gmodel.errors import InputError, first_line
from dials_gmodel.files import require_file

LARGEST_EXPERIMENT_FILE = 4 << 30
LARGEST_REFLECTION_FILE = 64 << 30


def is_experiment_file(path: str) -> bool:
    """Tell JSON from anything else by its first character."""
    with open(path, "rb") as stream:
        return stream.read(4096).lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{")


def is_image(path: str) -> bool:
    """Tell whether dxtbx knows a file's format."""
    from dxtbx.format.Registry import get_format_class_for_file

    try:
        return get_format_class_for_file(path) is not None
    except Exception:  # a format may fail in any way on a file that is not its own
        return False


def read_experiments(path: str, with_images: bool = True) -> Any:
    """Read an experiment list: `.expt`, or the older `experiments.json`."""
    require_file(path, LARGEST_EXPERIMENT_FILE)
    folder = os.path.dirname(os.path.abspath(path))
    try:
        with open(path, "rb") as stream:
            content = json.load(stream)  # from bytes, it detects the encoding and any mark
        experiments = ExperimentListFactory.from_dict(content, with_images, folder)
    except FileNotFoundError as error:
        raise InputError(
            f"{path} refers to {error.filename or first_line(error)}, which is missing. "
            "Restore it, or import again."
        ) from None
    except Exception as error:  # dxtbx has no exception of its own for a bad file
        raise InputError(f"Cannot read experiments from {path}: {first_line(error)}") from None
    if len(experiments) == 0:
        raise InputError(f"{path} holds no experiment.")
    return experiments


def read_reflections(path: str) -> Any:
    """Read a reflection table."""
    require_file(path, LARGEST_REFLECTION_FILE)
    try:
        table = flex.reflection_table.from_file(path)
    except Exception:  # msgpack and pickle fail in many ways
        table = None
    if not isinstance(table, flex.reflection_table):
        raise InputError(
            f"{path} is neither an experiment list nor a reflection table, or it is cut short."
        )
    return table


def experiments_beside(path: str) -> str:
    """Return the name of the experiment file that goes with a reflection table, packed or not."""
    return os.path.splitext(re.sub(r"\.(gz|bz2)$", "", path))[0] + ".expt"


def last_integrations(folder: Path) -> list[Path]:
    """Return the last integrated table of each sweep of a xia2 run, or batch of xia2.ssx."""
    found = folder.glob("*/*/*/integrate/*_integrated.refl")
    jobs = sorted((int(job[1]), path) for path in found if (job := re.match(r"(\d+)_", path.name)))
    return sorted(
        [
            *{path.parent: path for _, path in jobs}.values(),
            *folder.glob("batch_*/integrated_*.refl"),
        ]
    )
