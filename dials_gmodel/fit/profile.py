"""Where DIALS expects the peak of each box, and the size that it gives to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import compiled, compiled_lean, multiply, total

SMALLEST_FRACTION = 1e-4  # of a reflection in its box


class PredictedPeaks(NamedTuple):
    """Where the reflection of each box is expected, measured from the corner of the box."""

    x_px: FloatArray
    y_px: FloatArray
    z: FloatArray  # frames
    sigma_z: FloatArray
    xx: FloatArray  # the foreground ends at xx dx² + 2 xy dx dy + yy dy² = 1
    xy: FloatArray
    yy: FloatArray

    def contiguous(self) -> PredictedPeaks:
        """Return them in the one form for which the loops are compiled."""
        return PredictedPeaks._make(np.ascontiguousarray(column, float) for column in self)


@compiled_lean
def spot_axes(peaks: PredictedPeaks, box: int) -> tuple[float, float, float]:
    """Return a, b, c such that (a dx + b dy, c dy) is in radii of the foreground."""
    a = math.sqrt(peaks.xx[box])
    b = peaks.xy[box] / a
    return a, b, math.sqrt(max(peaks.yy[box] - b * b, 1e-12))


@compiled
def frame_fraction(frame: float, centre: float, sigma: float) -> float:
    """Return the part of a Gaussian that falls on the frame that starts at `frame`."""
    scale = 1 / (math.sqrt(2.0) * sigma)
    return 0.5 * (math.erf((frame + 1 - centre) * scale) - math.erf((frame - centre) * scale))


@compiled
def rocking_curve(frames: int, z: float, sigma: float) -> tuple[FloatArray, float]:
    """Return the fractions of a box's frames, which add up to 1, and the box's own of the spot."""
    through = np.empty(frames)
    for frame in range(frames):
        through[frame] = frame_fraction(float(frame), z, sigma) + SMALLEST_FRACTION / frames
    fraction = total(through)
    multiply(through, 1 / fraction)
    return through, fraction
