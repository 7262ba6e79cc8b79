"""Recognise a reflection file by its contents, however it was saved, and read it."""

from __future__ import annotations

import contextlib
import gzip
import io
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dials_gmodel.errors import InputError, first_line
from dials_gmodel.reflections import formats
from dials_gmodel.reflections.observations import Observations

LARGEST_FILE = 8 << 30  # also once unpacked
LONGEST_LINE = 1 << 20
PIECE = 1 << 22
TEXT_FORMATS: dict[str, Callable[[Path], Observations]] = {
    r"\A\s*!(FORMAT=XDS_ASCII|OUTPUT_FILE=INTEGRATE)": formats.read_xds,
    r"(?im)^\s*data_": formats.read_mmcif,
    r"\A\s*\d+\s*\n\s*-98\d\s*\n": formats.read_scalepack,
    r"\A\s*\d+ +[A-Za-z][\w/ -]*\s*\n(\s*-?[01]){9}\s*\n": formats.read_scalepack,
}


@contextlib.contextmanager
def _unpacked(path: str) -> Iterator[Any]:
    with open(path, "rb") as stream:
        is_packed = stream.peek(2)[:2] == b"\x1f\x8b"
        yield gzip.GzipFile(fileobj=stream) if is_packed else stream


def _encoding(start: bytes) -> str:
    if start[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    return {(True, False): "utf-16-be", (False, True): "utf-16-le"}.get(
        (start[:1] == b"\0", start[1:2] == b"\0"), "utf-8-sig"
    )


def _clean_text(stream: Any, start: bytes) -> Iterator[bytes]:
    """Yield the text in ASCII with plain line ends, and no blank lines or trailing spaces."""
    text = io.TextIOWrapper(stream, _encoding(start), errors="replace", newline=None)
    while piece := text.read(PIECE):
        rest = text.readline(LONGEST_LINE)
        if len(rest) == LONGEST_LINE:
            raise ValueError("a line is far too long")
        lines = filter(None, map(str.rstrip, (piece + rest).replace("\x1a", "").split("\n")))
        yield "\n".join([*lines, ""]).encode("ascii", "replace")


def _recognised(path: str) -> Observations | None:
    with _unpacked(path) as stream, tempfile.TemporaryDirectory() as folder:
        start = stream.read(1 << 16)
        stream.seek(0)
        reader: Callable[[Path], Observations]
        if start.startswith(b"MTZ "):
            if not isinstance(stream, gzip.GzipFile) and not path.lower().endswith(".gz"):
                return formats.read_mtz(Path(path))
            reader, pieces = formats.read_mtz, iter(lambda: stream.read(PIECE), b"")
        else:
            opening = "\n".join(start.decode(_encoding(start), "replace").splitlines())
            readers = [read for mark, read in TEXT_FORMATS.items() if re.search(mark, opening)]
            if not readers:
                return None
            reader, pieces = readers[0], _clean_text(stream, start)
        with open(clean := Path(folder, "reflections"), "wb") as copy:
            for piece in pieces:
                if copy.tell() + copy.write(piece) > LARGEST_FILE:
                    raise ValueError(
                        f"it unpacks to more than the limit of {LARGEST_FILE >> 30} GiB"
                    )
        try:
            return reader(clean)
        except (ValueError, RuntimeError) as error:
            raise ValueError(str(error).replace(str(clean), "").lstrip(": ")) from None


def read_rows(path: str) -> Observations:
    """Read a file in any format but DIALS' own. Raise InputError if that cannot be done."""
    try:
        rows = _recognised(path)
    except (formats.CutShortError, EOFError):
        raise InputError(f"{path} is cut short. Copy or write it again.") from None
    except Exception as error:  # each reader has exceptions of its own
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from None
    if rows is None:
        raise InputError(
            f"{path} is not in a known format: MTZ, mmCIF, XDS_ASCII, Scalepack, DIALS "
            "reflections or experiments, or a background model."
        )
    return rows
