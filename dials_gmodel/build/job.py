"""What the modeller is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from dials_gmodel.arrays import BoolArray, FloatArray
from dials_gmodel.build.frames import Frames
from dials_gmodel.build.survey.statistics import PixelStatistics
from dials_gmodel.errors import InputError
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import Geometry
from dials_gmodel.model.spots import no_spots
from dials_gmodel.model.variation import time_blocks


@dataclass(frozen=True)
class Settings:
    """The choices of `dials.model_background`; see docs/parameters.md."""

    published: bool = False
    min_images: int = 1
    filter_type: str = "median"
    kernel_size: int = 50
    niter: int = 100
    image_type: str = "mean"
    step: int = 1  # the statistics for the pictures may keep one pixel in so many, along each side


@dataclass(frozen=True)
class Sweep:
    """Everything that the modeller needs to know about a sweep."""

    frames: Frames
    geometry: Geometry
    spots: FloatArray = field(default_factory=no_spots)
    # A spot finder also fires on the crest of a sharp ring, and masking that would cut the
    # ring out of the model. So on a ring these are left to the test for outliers.
    unindexed_spots: FloatArray = field(default_factory=no_spots)
    noise: Noise | None = None  # if it is known already
    all_predicted: bool = True  # whether `spots` are all the reflections, as on stills they are not
    # For each of `spots`, the centre and the sigma of its rocking curve, in frames. It is NaN for
    # a spot that is masked because a table lists it.
    timing: FloatArray | None = None


@dataclass(frozen=True)
class Built:
    """A model, with what the diagnostic pictures need if they were asked for."""

    model: SweepModel
    geometry: Geometry
    counts: FloatArray  # the photons in the pixels that went into the model
    exposure: FloatArray  # in frames
    statistics: PixelStatistics | None

    def in_units_of(self, noise: Noise) -> Built:
        """Convert the model and the statistics from photons, in place, but not `counts`."""
        model = self.model
        history = model.history.counts if model.history else None
        for image in (model.diffuse, model.rings, history):
            if image is not None and noise.gain != 1:
                image *= noise.gain
        if model.history:
            model.history.counts[...] += noise.floor
        if self.statistics:
            self.statistics.restore(noise)
        return replace(self, model=replace(model, noise=noise))


class Runner:
    """Runs a survey over blocks of frames, in this process. The host can spread it instead."""

    def run(self, label: str, survey: Any, blocks: dict[int, list[int]]) -> Any:
        """Return the findings of `survey` on all the `blocks`."""
        return survey(blocks)


def frame_blocks(frames: Frames) -> dict[int, list[int]]:
    """Return the included frames of each block of the scan that has any."""
    included = set(frames.included)
    members = ([i for i in block if i in included] for block in time_blocks(len(frames)))
    return {number: block for number, block in enumerate(members) if block}


def seen_enough(images: FloatArray, sweep: Sweep, settings: Settings) -> BoolArray:
    """Tell which pixels were background on `min_images` images. Refuse a sweep with none."""
    least = min(settings.min_images, len(sweep.frames.included))
    if not (enough := images >= least).any():
        raise InputError(
            f"No pixel is free of spots and masks on {least} image(s), so there is nothing to "
            "model. Check the masks, the trusted range and modeller.min_images."
        )
    return enough
