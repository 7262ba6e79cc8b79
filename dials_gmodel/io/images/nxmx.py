"""Read the pixels of NXmx and Dectris files, without the copies that take most of dxtbx's time.

Whatever is not one whole image of integers is left to dxtbx, which also reports the faults.
"""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.compiled import compiled_lean
from dials_gmodel.io.images import bitshuffle

BITSHUFFLE, LZ4, LZ4_ALONE, WHOLE_SPACE = 32008, 2, 32004, 3  # HDF5's numbers


class Stack(NamedTuple):
    """A data set of images."""

    path: str
    name: str
    shape: tuple[int, ...]  # images, rows, columns
    kind: str


def stacks_of(path: str) -> list[Stack]:
    """Return the images of a master file: its signal, or else each of its data files in turn."""
    with contextlib.ExitStack() as files:
        group = _first(_first(_opener(files)(path), "NXentry"), "NXdata")
        signal = _text(group.attrs.get("signal"))
        found = [group.get(name) for name in ([signal] if signal in list(group) else sorted(group))]
        found = [data for data in found if getattr(data, "ndim", 0) == 3]
        return [
            Stack(data.file.filename, data.name, data.shape, data.dtype.str)
            for data in [data for data in found if data.is_virtual][:1] or found
        ]


def module_corners(path: str) -> list[tuple[int, int]]:
    """Return the row and the column at which each panel starts in the images of an NXmx file."""
    with contextlib.ExitStack() as files:
        instrument = _first(_first(_opener(files)(path), "NXentry"), "NXinstrument")
        modules = _all(_first(instrument, "NXdetector"), "NXdetector_module")
        return [tuple(module["data_origin"][:2].tolist()) for module in modules]


def read_image(stacks: Sequence[Stack], index: int) -> IntArray | None:
    """Return the bits of an image as int32, in rows and columns; or else None."""
    try:
        with contextlib.ExitStack() as files:  # forked workers must not inherit them
            opened = _opener(files)
            starts = np.cumsum([0, *(stack.shape[0] for stack in stacks)])
            number = int(np.searchsorted(starts, index, "right")) - 1
            stack = stacks[number]
            index = index - int(starts[number])
            if (data := opened(stack.path)[stack.name]).dtype.kind not in "iu":
                return None
            if (packed := _packed_image(data, index, opened)) is None:
                return data[index].astype(np.int32)
    except Exception:  # HDF5 fails in many ways
        return None
    unpack, chunk = packed
    _, rows, columns = stack.shape
    pixels = unpack(chunk, rows * columns, np.dtype(stack.kind).itemsize)
    return None if pixels is None else np.asarray(pixels.reshape(rows, columns))


def _opener(files: contextlib.ExitStack) -> Callable[[str], Any]:
    """Open files in the mode of dxtbx, which may have them open too."""
    import h5py

    def opened(name: str) -> Any:
        try:
            return files.enter_context(h5py.File(name, "r", swmr=True))
        except OSError:
            return files.enter_context(h5py.File(name, "r"))

    return opened


def _packed_image(data: Any, index: int, opened: Callable[[str], Any]) -> tuple[Any, bytes] | None:
    """Return how to unpack an image, and its chunk, if it has one to itself that we can take."""
    shape = data.shape[1:]
    kind = data.dtype
    if data.is_virtual:
        data, index = _source(data, index, opened)
    settings = data.id.get_create_plist()
    if (
        settings.get_nfilters() != 1
        or (data.shape[1:], data.chunks, data.dtype) != (shape, (1, *shape), kind)
        or kind.str not in ("|u1", "<u2", "<u4", "<i4")
    ):
        return None
    number, _, options, _ = settings.get_filter(0)
    if number != LZ4_ALONE and (number, options[4:]) != (BITSHUFFLE, (LZ4,)):
        return None
    skipped, chunk = data.id.read_direct_chunk((index, 0, 0))
    unpack = bitshuffle.unpack_lz4 if number == LZ4_ALONE else bitshuffle.unpack
    return None if skipped else (unpack, chunk)


def _source(data: Any, index: int, opened: Callable[[str], Any]) -> tuple[Any, int]:
    """Follow a virtual data set to an image, if one unbroken run of whole images holds it."""
    pixels = data.shape[1] * data.shape[2]
    runs = [(source, *_frames(source.vspace, pixels)) for source in data.virtual_sources()]
    holding = [run for run in runs if run[1] <= index < run[2]]
    if len(holding) != 1 or any(first == stop for _, first, stop in runs):
        return data, index
    source, first, stop = holding[0]
    name = os.path.join(os.path.dirname(data.file.filename), source.file_name)
    found = (data.file if source.file_name == "." else opened(name))[source.dset_name]
    is_all = source.src_space.get_select_type() == WHOLE_SPACE
    start, end = (0, len(found)) if is_all else _frames(source.src_space, pixels)
    return (found, start + index - first) if end - start == stop - first else (data, index)


def _frames(space: Any, pixels: int) -> tuple[int, int]:
    """Return the run of whole images that is selected; it is empty for any other selection."""
    low, high = space.get_select_bounds()
    whole = space.get_select_npoints() == (high[0] - low[0] + 1) * pixels
    return (low[0], high[0] + 1) if whole else (0, 0)


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value


def _all(parent: Any, kind: str) -> list[Any]:
    members = (member for member in parent.values() if member is not None)
    return [member for member in members if _text(member.attrs.get("NX_class")) == kind]


def _first(parent: Any, kind: str) -> Any:
    return _all(parent, kind)[0]


@compiled_lean
def apply_marks(pixels: IntArray, highest: np.int32) -> None:
    """Put -1 and -2 for the two highest values that the detector can read, as dxtbx does."""
    for i in range(pixels.size):
        value = pixels[i]
        pixels[i] = -1 if value == highest else -2 if value == highest - 1 else value
