"""Checks on files before work starts, and writing so that a failure loses nothing."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dials_gmodel.errors import InputError


def require_file(path: str, largest: int | None = None) -> None:
    """Raise InputError unless `path` is a file with something in it, but not too much."""
    if not os.path.exists(path):
        hint = ", nor is it a known parameter" if "=" in path else ""
        raise InputError(f"{path} does not exist{hint}.")
    if not os.path.isfile(path):
        raise InputError(f"{path} is not a file.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied.")
    if os.path.getsize(path) == 0:
        raise InputError(f"{path} is empty.")
    if largest and os.path.getsize(path) > largest:
        raise InputError(f"{path} is larger than the limit of {largest >> 30} GiB.")


def check_writable(path: str | Path) -> None:
    """Raise InputError unless a file can be written at `path`. Changes nothing."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: the file is read-only.")
    if _is_device(target):
        return
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextlib.contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """Open a temporary file that takes the place of `path` only once it is complete."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if _is_device(target):
            with open(target, "wb") as stream:
                yield stream
            return
        with open(scratch, "xb") as stream:
            yield stream
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _is_device(path: Path) -> bool:
    """Tell /dev/null and its like, which a rename would destroy, from ordinary files."""
    return path.exists() and not path.is_file()
