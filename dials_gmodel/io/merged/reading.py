"""Recognise a reflection file by its contents, however it was saved, and read it."""

import bz2
import contextlib
import gzip
import io
import json
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dials_gmodel.errors import InputError, first_line
from dials_gmodel.io.merged import formats
from dials_gmodel.io.merged.mmcif import read_mmcif
from dials_gmodel.io.merged.mtz import read_mtz
from dials_gmodel.io.merged.observations import CutShortError, Observations

LARGEST_FILE = 8 << 30  # also once unpacked
UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
LONGEST_LINE = 1 << 20
PIECE = 1 << 22
TEXT_FORMATS: dict[str, Callable[[Path], Observations]] = {
    r"\A\s*!(FORMAT=XDS_ASCII|OUTPUT_FILE=INTEGRATE)": formats.read_xds,
    r"\A\s*CrystFEL reflection list": formats.read_crystfel,
    r"(?im)^\s*data_": read_mmcif,
    r"\A\s*\d+\s*\n\s*-98\d\s*\n": formats.read_scalepack,
    r"\A\s*\d+ +[A-Za-z][\w/ -]*\s*\n(\s*-?[01]){9}\s*\n": formats.read_scalepack,
    r"\A\n*([ \d-]{3}\d){3}[ \d.-]{15}[\d.]": formats.read_shelx,
}


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """Open a file that may be packed by gzip or bzip2, whatever its name."""
    with open(path, "rb") as stream:
        unpack = UNPACKERS.get(stream.peek(3)[:3])
        yield unpack(stream) if unpack else stream


@contextlib.contextmanager
def _copied(pieces: Iterator[bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, "reflections"), "wb") as copy:
            for piece in pieces:
                if copy.tell() + copy.write(piece) > LARGEST_FILE:
                    raise ValueError(
                        f"it unpacks to more than the limit of {LARGEST_FILE >> 30} GiB"
                    )
        try:
            yield path
        except InputError as error:
            raise ValueError(str(error).replace(str(path), "it").rstrip(".")) from None
        except (ValueError, RuntimeError) as error:
            raise ValueError(str(error).replace(str(path), "").lstrip(": ")) from None


@contextlib.contextmanager
def unpacked(path: str) -> Iterator[Path]:
    """Give a binary file a plain name and plain contents, copying it only if need be."""
    with opened(path) as stream:
        if isinstance(stream, io.BufferedReader) and not path.lower().endswith((".gz", ".bz2")):
            yield Path(path)
        else:
            with _copied(iter(lambda: stream.read(PIECE), b"")) as copy:
                yield copy


@contextlib.contextmanager
def short_reading_errors(path: str) -> Iterator[None]:
    """Turn whatever a reader raises into an InputError."""
    try:
        yield
    except (CutShortError, EOFError):
        raise InputError(f"{path} is cut short. Copy or write it again.") from None
    except InputError:
        raise
    except Exception as error:  # each reader has exceptions of its own
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from None


def read_text(path: str) -> str:
    """Return the text of a small file, however it was saved."""
    with short_reading_errors(path), opened(path) as stream:
        content = stream.read(LONGEST_LINE << 4)
    return "\n".join([*content.decode(json.detect_encoding(content), "replace").splitlines(), ""])


def clean_text(stream: Any, start: bytes) -> Iterator[bytes]:
    """Yield the text in ASCII with plain line ends, and no blank lines or trailing spaces."""
    text = io.TextIOWrapper(stream, json.detect_encoding(start), errors="replace", newline=None)
    while piece := text.read(PIECE):
        rest = text.readline(LONGEST_LINE)
        if len(rest) == LONGEST_LINE:
            raise ValueError("a line is far too long")
        lines = filter(None, map(str.rstrip, (piece + rest).replace("\x1a", "").split("\n")))
        yield "\n".join([*lines, ""]).encode("ascii", "replace")


def _recognised(path: str) -> Observations | None:
    with opened(path) as stream:
        start = stream.read(1 << 16)
        stream.seek(0)
        if start.startswith(b"MTZ "):
            with unpacked(path) as plain:
                return read_mtz(plain)
        opening = "\n".join(start.decode(json.detect_encoding(start), "replace").splitlines())
        for mark, read in TEXT_FORMATS.items():
            if re.search(mark, opening):
                with _copied(clean_text(stream, start)) as clean:
                    return read(clean)
    return None


def read_rows(path: str) -> Observations:
    """Read a file in any format but DIALS' own. Raise InputError if that cannot be done."""
    with short_reading_errors(path):
        rows = _recognised(path)
    if rows is None:
        raise InputError(
            f"{path} is not in a known format: MTZ, mmCIF, XDS_ASCII, Scalepack, SHELX, "
            "CrystFEL, DIALS reflections or experiments, or a background model."
        )
    return rows
