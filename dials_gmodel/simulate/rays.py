"""Where and when a point of reciprocal space diffracts, and the size of its spot."""

import numpy as np
from dxtbx import flumpy
from scipy.spatial.transform import Rotation
from scitbx.array_family import flex

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.io.dials_types import Experiment
from dials_gmodel.io.spots import SpotSize, spots_at

SMALLEST_ZETA = 0.02


def crossings(
    points: FloatArray, experiment: Experiment, span_deg: tuple[float, float]
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the row, the angle and the ray of each passage through the Ewald sphere."""
    axis = np.array(experiment.goniometer.get_rotation_axis())
    s0 = experiment.beam.get_s0()
    fixed = (points @ axis) * (axis @ s0)
    cosine = points @ s0 - fixed
    sine = np.cross(axis, points) @ s0
    needed = (-(points**2).sum(axis=1) / 2 - fixed) / np.hypot(cosine, sine)
    rows = np.flatnonzero(np.abs(needed) < 1)
    middle = np.arctan2(sine[rows], cosine[rows])
    half = np.arccos(needed[rows])
    first = (np.degrees([middle - half, middle + half]).ravel() - span_deg[0]) % 360 + span_deg[0]
    turns = 360.0 * np.arange((span_deg[1] - span_deg[0]) // 360 + 1)
    angle = np.add.outer(turns, first).ravel()
    rows = np.tile(rows, 2 * turns.size)
    angle, rows = angle[angle < span_deg[1]], rows[angle < span_deg[1]]
    return rows, angle, turned(points[rows], axis, angle) + s0


def turned(vectors: FloatArray, axis: FloatArray, angle_deg: FloatArray | float) -> FloatArray:
    """Rotate vectors about a unit axis."""
    rotation = Rotation.from_rotvec(np.multiply.outer(np.radians(angle_deg), axis))
    return rotation.apply(np.array(vectors))


def impacts(rays: FloatArray, experiment: Experiment) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each ray's pixel position, the unit vector away from the beam there, and its |ζ|."""
    panel = experiment.detector[0]
    s0 = experiment.beam.get_s0()
    x, y, depth = np.reshape(panel.get_D_matrix(), (3, 3)) @ rays.T
    depth = np.maximum(depth, 1e-6)
    millimetres = flex.vec2_double(flex.double(x / depth), flex.double(y / depth))
    xy = np.array(flumpy.to_numpy(panel.millimeter_to_pixel(millimetres)))
    outward = xy - panel.get_beam_centre_px(s0)
    normal = np.cross(rays, s0)
    zeta = normal @ experiment.goniometer.get_rotation_axis() / np.linalg.norm(normal, axis=1)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return xy, outward, np.maximum(np.abs(zeta), SMALLEST_ZETA)


def beam_precision(experiment: Experiment, xy: FloatArray, divergence_deg: float) -> FloatArray:
    """Return the inverse covariances (xx, xy, yy) of spots that have the beam's own shape."""
    xyz = np.pad(xy, ((0, 0), (0, 1)))
    size = SpotSize(np.radians(divergence_deg), 0.0)
    return spots_at(experiment, np.zeros(len(xy), int), xyz, size)[:, -3:].astype(float)


def outer(vectors: FloatArray) -> FloatArray:
    """Return the (xx, xy, yy) of a smear along each vector, which is its rms."""
    return vectors[:, [0, 0, 1]] * vectors[:, [0, 1, 1]]


def inverse(matrices: FloatArray) -> FloatArray:
    """Invert symmetric matrices given as (xx, xy, yy)."""
    xx, xy, yy = matrices.T
    return np.column_stack([yy, -xy, xx]) / (xx * yy - xy**2)[:, None]
