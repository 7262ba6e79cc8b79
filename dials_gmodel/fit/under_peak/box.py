"""One shoebox as the searches under its peak see it."""

from __future__ import annotations

from typing import NamedTuple

from dials_gmodel.arrays import FloatArray, IntArray


class Box(NamedTuple):
    """Pixel arrays are (frame, pixel), and in photons."""

    counts: FloatArray
    mask: IntArray
    background: FloatArray  # what is found is added to it
    rings: FloatArray
    columns: int
    u: FloatArray  # of each pixel, from the peak, in radii of the foreground
    v: FloatArray
    across: FloatArray  # the peak's share in each pixel
    through: FloatArray  # and on each frame; these add up to 1
    pixel_area: float  # in the units of u and v


class PeakFits(NamedTuple):
    """For each box, in photons."""

    removed: FloatArray  # from the foreground
    removal_variance: FloatArray  # what that adds to the variance of the summed intensity
    fitted: FloatArray  # the whole reflection, by a fit of the profile
    fitted_variance: FloatArray  # from counting alone
    share: FloatArray  # of the reflection that lies in the valid foreground
    background_weight: FloatArray  # the change in `fitted` for a change in the summed background
    fitted_removal_variance: FloatArray  # what the removal adds to the variance of `fitted`
    ice: FloatArray  # the part of `removed` that is no zinger and no neighbour
    on_grains: FloatArray  # 1 or 0. There the background's level was fitted with the peak.
    # Σ weight² × profile: the variance that each of its photons gives the fit. For a sum it is 1.
    weighting: FloatArray
    correlation: FloatArray  # of the counts with the fit
    intruders: FloatArray  # see `Removal`
