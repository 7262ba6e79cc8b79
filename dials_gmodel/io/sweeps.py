"""Sort experiments into sweeps, each of which gets one model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dxtbx.imageset import ImageSequence

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair
from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Experiment, Experiments, ImageSet
from dials_gmodel.io.geometry import panel_shapes
from dials_gmodel.io.images.frames import ImageFrames, lookup_mask

Image = tuple[str, int]  # a file, and the position of the image in it


def is_rotation(experiment: Experiment) -> bool:
    """Tell whether the crystal turns during the images."""
    scan = experiment.scan
    return scan is not None and experiment.goniometer is not None and not scan.is_still()


def first_frame(imageset: ImageSet) -> int:
    """Return the z that DIALS gives to the first image of an imageset."""
    is_sequence = isinstance(imageset, ImageSequence) and imageset.get_scan() is not None
    return int(imageset.get_array_range()[0]) if is_sequence else 0


def images_of(imageset: ImageSet) -> list[Image]:
    """Identify each image of an imageset."""
    in_one_file = imageset.reader().is_single_file_reader()
    return [
        (imageset.get_path(i), int(position) if in_one_file else 0)
        for i, position in enumerate(imageset.indices())
    ]


@dataclass
class Member:
    """An experiment, and where its images lie in its sweep."""

    id: int
    experiment: Experiment
    first: int  # DIALS' z of the first image of its imageset
    frames: IntArray  # for each image of that imageset, the frame of the sweep


@dataclass
class SweepGroup:
    """One rotation sweep with all its lattices, or all the stills from one set-up."""

    members: list[Member] = field(default_factory=list)
    images: dict[Image, int] = field(default_factory=dict)
    sources: list[tuple[ImageSet, int]] = field(default_factory=list)
    spots: Pair | None = None  # from `timed_spots`, once they are known
    _frames: dict[Any, IntArray] = field(default_factory=dict)  # shared by members
    timing: FloatArray | None = None  # of the first of `spots`, as in `Sweep`

    @property
    def experiment(self) -> Any:
        """The experiment whose beam and detector stand for the sweep."""
        return self.members[0].experiment

    def add(self, number: int, experiment: Experiment, images: list[Image]) -> None:
        """Take in an experiment, and those of its images that are new."""
        first = first_frame(experiment.imageset)
        positions = range(len(images))
        if experiment.scan is not None and not is_rotation(experiment):
            # Stills may share one long imageset, each with a scan of its own image.
            start, stop = (z - first for z in experiment.scan.get_array_range())
            if 0 <= start < stop <= len(images):
                first = first + start
                positions = range(start, stop)
        key = images[positions[0]], images[positions[-1]], len(positions)
        if key not in self._frames:
            for position in positions:
                if self.images.setdefault(images[position], len(self.images)) == len(self.sources):
                    self.sources.append((experiment.imageset, position))
            self._frames[key] = np.array([self.images[images[position]] for position in positions])
        self.members.append(Member(number, experiment, first, self._frames[key]))

    def frames(self, mask: Any = None) -> ImageFrames:
        """Return the reader of the sweep's images, given the parameter `lookup.mask`."""
        valid = np.full(len(self.sources), not is_rotation(self.experiment))
        for member in self.members:
            if is_rotation(member.experiment):
                valid[member.frames[_in_valid_ranges(member)]] = True
        included = [
            frame
            for frame, (imageset, position) in enumerate(self.sources)
            if valid[frame] and not imageset.is_marked_for_rejection(position)
        ]
        return ImageFrames(self.sources, included, lookup_mask(mask, self.experiment.detector))


def _in_valid_ranges(member: Member) -> BoolArray:
    scan = member.experiment.scan
    numbers = member.first + 1 + np.arange(len(member.frames))
    ranges = scan.get_valid_image_ranges(member.experiment.identifier)
    return np.any(
        [(a <= numbers) & (numbers <= b) for a, b in ranges or [(-np.inf, np.inf)]], axis=0
    )


def group_sweeps(experiments: Experiments) -> list[SweepGroup]:
    """Return the sweeps in the order of their first experiments."""
    groups: dict[Any, SweepGroup] = {}
    known: dict[int, tuple[Any, list[Image]]] = {}
    for number, experiment in enumerate(experiments):
        for part in ("imageset", "detector", "beam"):
            if getattr(experiment, part) is None:
                raise InputError(f"Experiment {number} has no {part}. Start from dials.import.")
        imageset = experiment.imageset
        if id(imageset) not in known:
            known[id(imageset)] = imageset, images_of(imageset)
        images = known[id(imageset)][1]
        if is_rotation(experiment):
            key: Any = images[0], images[-1], len(images)
        else:
            key = next(
                (k for k, g in groups.items() if _same_stills(g.experiment, experiment)), number
            )
        groups.setdefault(key, SweepGroup()).add(number, experiment, images)
    return list(groups.values())


def _same_stills(first: Any, other: Any) -> bool:
    if is_rotation(first) or panel_shapes(first.detector) != panel_shapes(other.detector):
        return False
    origins = np.array([e.detector[0].get_origin() for e in (first, other)])
    moved = np.linalg.norm(origins[0] - origins[1]) / np.linalg.norm(origins[0])
    return bool(
        moved < 0.02 and abs(first.beam.get_wavelength() / other.beam.get_wavelength() - 1) < 0.01
    )


def lattices_beside(stills: Experiments, others: Sequence[Experiment]) -> dict[str, list[Any]]:
    """Return the other crystals on the image of each still that has any, by its identifier."""

    def image_of(still: Experiment) -> Image:
        z = still.scan.get_array_range()[0] - first_frame(still.imageset) if still.scan else 0
        z = min(max(z, 0), len(still.imageset) - 1)
        return still.imageset.get_path(z), still.imageset.indices()[z]

    crystals: dict[Image, dict[str, Any]] = {}
    for still in (*others, *stills):
        crystals.setdefault(image_of(still), {})[still.identifier] = still.crystal
    beside = ((still.identifier, crystals[image_of(still)]) for still in stills)
    return {own: [c for key, c in on.items() if key != own] for own, on in beside if len(on) > 1}
