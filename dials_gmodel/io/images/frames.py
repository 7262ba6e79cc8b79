"""Read dxtbx images as flat arrays, with the pixels that DIALS would trust."""

import contextlib
import functools
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dxtbx import flumpy
from scitbx.array_family import flex

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.build.frames import Frame
from dials_gmodel.errors import InputError, first_line
from dials_gmodel.io.dials_types import Detector, ImageSet
from dials_gmodel.io.geometry import (
    counts_photons,
    lets_marks_through,
    lowest_count,
    negatives_are_marks,
    panel_shapes,
    trusted_limits,
)
from dials_gmodel.io.images.direct import DirectReader, correct, corrections_of, direct_reader
from dials_gmodel.io.images.hdf5 import linked_files
from dials_gmodel.parallel import in_processes

_READING = threading.Lock()  # dxtbx keeps its open file and its last image for all threads
Result = TypeVar("Result")


def _flat(tiles: Any) -> FloatArray:
    parts = [flumpy.to_numpy(tile).ravel() for tile in tiles]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _pixels(imageset: ImageSet, tiles: Any) -> FloatArray:
    if tuple(tile.all() for tile in tiles) != panel_shapes(imageset.get_detector()):
        raise ValueError("its size is not that of the detector")
    return _flat(tiles)


def lookup_mask(mask: Any, detector: Detector) -> IntArray | None:
    """Return the parameter `lookup.mask`, a file name or a loaded mask, as a flat array."""
    if not mask:
        return None
    name = "lookup.mask"
    if isinstance(mask, str):
        name = f"The mask {mask}"
        try:
            with open(mask, "rb") as stream:
                mask = pickle.load(stream, encoding="bytes")  # DIALS' own format for masks
        except Exception as error:
            raise InputError(f"{name} cannot be read: {error}") from None
    tiles = mask if isinstance(mask, (tuple, list)) else [mask]
    shapes = tuple(tile.all() if isinstance(tile, flex.bool) else None for tile in tiles)
    if shapes != panel_shapes(detector):
        raise InputError(f"{name} does not fit the detector. Make one with dials.generate_mask.")
    return _flat(tiles).astype(np.uint8)


def fixed_mask(imageset: ImageSet) -> IntArray:
    """Return the pixels left by the imageset's own mask and its untrusted rectangles."""
    usable = _flat([panel.get_untrusted_rectangle_mask() for panel in imageset.get_detector()])
    if not (external := imageset.external_lookup.mask.data).empty():
        usable = usable & _flat([tile.data() for tile in external])
    return usable.astype(np.uint8)


def _has_no_maps(imageset: ImageSet) -> bool:
    """Tell whether raw pixels and one fixed mask will do. They are several times quicker."""
    lookup = imageset.external_lookup
    maps = lookup.gain.data, lookup.pedestal.data
    return not imageset.has_dynamic_mask() and all(data.empty() for data in maps)


class _Reading(NamedTuple):
    """How the images of one imageset are read."""

    imageset: ImageSet
    usable: IntArray | None  # if raw pixels and this mask will do
    limits: tuple[float, float]
    direct: DirectReader | None
    corrections: FloatArray | None = None  # unless raw pixels are counts within those limits


class ImageFrames:
    """The frames of a sweep, each an image of some imageset. Implements `Frames`."""

    def __init__(
        self, images: Sequence[tuple[Any, int]], included: list[int], mask: IntArray | None
    ):
        self.images = list(images)
        self.included = included
        self.mask = mask
        self._last: _Reading | None = None
        self._shared_reader: Callable[[int], Frame] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_shared_reader": None}

    @contextlib.contextmanager
    def read_by(self, workers: int) -> Iterator[None]:
        """Let so many threads read at once: through processes, if dxtbx would hold the GIL."""
        workers = min(workers, len(self.included))
        if workers > 1:
            _ = self.lowest
            reading = self._guarded(self._reading, self.included[0])
            workers *= reading.direct is None
        try:
            with in_processes(self._read_here, workers) as self._shared_reader:
                yield
        finally:
            self._shared_reader = None

    def __len__(self) -> int:
        return len(self.images)

    def paths(self) -> list[str]:
        """Return the files that hold the included frames."""
        chosen = (self.images[i] for i in self.included)
        return list(dict.fromkeys(imageset.get_path(index) for imageset, index in chosen))

    def data_files(self) -> list[str]:
        """Return `paths`, and the HDF5 files that they link to."""
        return list(
            dict.fromkeys(name for path in self.paths() for name in [path, *linked_files(path)])
        )

    def check_present(self) -> None:
        """Raise InputError if an image file is missing."""
        if missing := [path for path in self.paths() if not os.path.isfile(path)]:
            others = f", and so are {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(
                f"The image {missing[0]} is missing{others}. Restore it, or import again."
            )

    @functools.cached_property
    def lowest(self) -> float:
        """The corrected value below which a pixel is one of EIGER's marks, if it has them."""
        panel = self.images[0][0].get_detector()[0]
        if not lets_marks_through(panel):
            return -1e30
        raw = map(self._raw, self.included[:2])
        return lowest_count(panel) if negatives_are_marks(*raw) else -1e30

    def _raw(self, index: int) -> FloatArray:
        imageset, _, _, direct, _ = self._guarded(self._reading, index)
        if direct and (values := direct.read(imageset, self.images[index][1])) is not None:
            return values
        values = self._guarded(lambda images, k: _pixels(images, images.get_raw_data(k)), index)
        return values.copy() if direct else values  # `correct` must not change what dxtbx keeps

    def read(self, index: int) -> Frame:
        """Return a frame, corrected for gain and pedestal."""
        return (self._shared_reader or self._read_here)(index)

    def _read_here(self, index: int) -> Frame:
        _, usable, limits, _, corrections = self._guarded(self._reading, index)
        if usable is None:
            values, usable = self._guarded(self._corrected, index)
            limits = -1e30, 1e30
        else:
            values = self._raw(index)
            values = values if corrections is None else correct(values, corrections)
        values = values if values.dtype == np.int32 else values.astype(np.float32, copy=False)
        return Frame(values, usable, max(limits[0], self.lowest), limits[1])

    def _guarded(self, read: Callable[[ImageSet, int], Result], index: int) -> Result:
        imageset, position = self.images[index]
        try:
            with _READING:
                return read(imageset, position)
        except Exception as error:  # each image format fails in its own way
            raise InputError(
                f"Cannot read the image {imageset.get_path(position)}: {first_line(error)}"
            ) from None

    def _reading(self, imageset: ImageSet, position: int) -> _Reading:
        if self._last is None or self._last.imageset is not imageset:
            self._last = self._choose(imageset, position)
        return self._last

    def _choose(self, imageset: ImageSet, position: int) -> _Reading:
        detector = imageset.get_detector()
        slow = _Reading(imageset, None, (-1e30, 1e30), None)
        if not _has_no_maps(imageset):
            return slow
        usable = self._with_lookup(fixed_mask(imageset))
        # A lone image is one that DIALS is integrating, and dxtbx still has it.
        direct = direct_reader(imageset, position) if len(self) > 1 else None
        ranges = {panel.get_trusted_range() for panel in detector}
        if len(ranges) == 1 and all(map(counts_photons, detector)):
            return _Reading(imageset, usable, trusted_limits(detector[0]), direct)
        if direct is None or (raw := direct.read(imageset, position)) is None:
            return slow
        ours = Frame(correct(raw, corrections := corrections_of(detector)), usable)
        theirs, valid = self._corrected(imageset, position)
        sample = np.flatnonzero(valid[::7]) * 7
        alike = np.array_equal(ours.valid(), valid > 0) and np.allclose(
            ours.values[sample], theirs[sample]
        )
        return _Reading(imageset, usable, slow.limits, direct, corrections) if alike else slow

    def _corrected(self, imageset: ImageSet, position: int) -> tuple[FloatArray, IntArray]:
        values = _pixels(imageset, imageset.get_corrected_data(position))
        return values, self._with_lookup(_flat(imageset.get_mask(position)).view(np.uint8))

    def _with_lookup(self, usable: IntArray) -> IntArray:
        return usable if self.mask is None else usable & self.mask
