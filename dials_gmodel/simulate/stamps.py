"""Draw Gaussian spots on an image."""

import numpy as np
from scipy import special

from dials_gmodel.arrays import BoolArray, FloatArray

REACH_SIGMAS = 4.5
MOST_ALIKE = 2000  # with more spots than this, the few wide ones are drawn apart, for speed

FAINTEST = 0.02  # photons; less is not drawn


def on_frame(
    frame: int, photons: FloatArray, z: FloatArray, sigma: FloatArray | float
) -> tuple[BoolArray, FloatArray]:
    """Return which spots with Gaussian rocking curves show on a frame, and their photons there."""
    counts = photons * (special.ndtr((frame + 1 - z) / sigma) - special.ndtr((frame - z) / sigma))
    return counts > FAINTEST, counts[counts > FAINTEST]


def add_spots(image: FloatArray, xy: FloatArray, precision: FloatArray, counts: FloatArray) -> None:
    """Add Gaussians with these inverse covariances (xx, xy, yy) and sums to an image."""
    if not len(counts):
        return
    xx, cross, yy = precision.T
    width = np.sqrt(np.maximum(xx, yy) / (xx * yy - cross**2))
    wide = (width > 1.3 * np.median(width)) & (len(counts) > MOST_ALIKE)
    add_spots(image, xy[wide], precision[wide], counts[wide])
    _stamp(image, xy[~wide], precision[~wide], counts[~wide])


def _stamp(image: FloatArray, xy: FloatArray, precision: FloatArray, counts: FloatArray) -> None:
    reach = int(REACH_SIGMAS / np.sqrt(precision[:, [0, 2]].min())) + 1
    offsets = np.arange(-reach, reach + 1)
    x = np.floor(xy[:, 0, None, None]).astype(int) + offsets
    y = np.floor(xy[:, 1, None, None]).astype(int) + offsets[:, None]
    dx = x + 0.5 - xy[:, 0, None, None]
    dy = y + 0.5 - xy[:, 1, None, None]
    xx, cross, yy = precision.T[:, :, None, None]
    shape = np.exp(-0.5 * (xx * dx**2 + 2 * cross * dx * dy + yy * dy**2))
    shape *= (counts / shape.sum(axis=(1, 2)))[:, None, None]
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    flat = (y * image.shape[1] + x)[inside]
    pixels, pixel = np.unique(flat, return_inverse=True)
    image.ravel()[pixels] += np.bincount(pixel, shape[inside])
