"""When counts are too many to be chance, and how two explanations are weighed."""

from statistics import NormalDist
from typing import Any

import numpy as np

from dials_gmodel.compiled import compiled_lean

# The chance that noise alone makes a pixel pass for a zinger, a spot or a grain: 4.5 sigmas.
FALSE_ALARM = 3.4e-6
UNBOUNDED = 1e9


def sigmas_for(pixels: float) -> float:
    """Return the limit that keeps a search in steps of so many pixels to the `FALSE_ALARM`."""
    return -NormalDist().inv_cdf(FALSE_ALARM * pixels)


@compiled_lean
def too_bright(seen: float, expected: float, margin: Any) -> bool:
    """Tell whether counts pass those expected. The square root of a count has a sigma of one half.

    So `margin` is half the limit in sigmas.
    """
    root = np.sqrt(expected) + margin
    return bool(seen > root * root)


@compiled_lean
def ramp(evidence: float, possible: float, certain: float) -> float:
    """Return a probability that rises smoothly from 0 to 1 between two values of the evidence."""
    x = min(max((evidence - possible) / (certain - possible), 0.0), 1.0)
    return x * x * (3 - 2 * x)
