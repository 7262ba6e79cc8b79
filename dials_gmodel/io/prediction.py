"""Where and when every reflection of a rotation experiment meets the detector, for masks.

DIALS' predictor takes longer than the whole model, most of it on rays that miss. It also
leaves out two kinds of spot that a mask needs: those centred just off a panel, and those
that graze the Ewald sphere near the axis. The tests hold this module to DIALS' positions.
"""

from typing import Any

import numpy as np
from dials.algorithms.spot_prediction import StillsReflectionPredictor
from dials.array_family import flex
from dxtbx import flumpy
from dxtbx.model import Experiment as Models

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Detector, Experiment
from dials_gmodel.io.merged.symmetry import as_miller

EDGE_PIXELS = 5


def predict_rotation(
    experiment: Experiment, mosaicity_rad: float, padding_rad: float, force_static: bool = False
) -> tuple[IntArray, FloatArray]:
    """Return the panel and the (x, y, z) of each reflection, to the corners of the detector."""
    scan = experiment.scan
    crystal = experiment.crystal
    start, step = scan.get_oscillation(deg=False)
    frames = scan.get_num_images()
    low, high = sorted((start, start + frames * step))
    setting, s0, axis_frame = _models_at(experiment, None)
    axis = np.array(experiment.goniometer.get_rotation_axis_datum())
    found = []
    for hkl in _index_slabs(experiment):
        centre, spread, miss = _crossing(hkl @ setting.T, axis_frame.T @ s0, axis)
        for side, wanted in ((-1, miss < mosaicity_rad), (1, miss < 0)):
            angle = (centre + side * spread - low + padding_rad) % (2 * np.pi) + low - padding_rad
            while (wanted := wanted & (angle < high + padding_rad)).any():
                found.append((hkl[wanted], angle[wanted], np.full(wanted.sum(), side)))
                angle = angle + 2 * np.pi
    if not found:
        return np.empty(0, int), np.empty((0, 3))
    hkl, angle, branch = map(np.concatenate, zip(*found, strict=True))
    lattice = crystal.get_space_group().build_derived_reflection_intensity_group(True)
    present = ~lattice.is_sys_absent(as_miller(hkl)).as_numpy_array()
    hkl = hkl[present]
    angle = angle[present]
    branch = branch[present]

    for _ in range(2 if crystal.num_scan_points else 1):  # the models depend on the angle
        frame = None if force_static else np.clip((angle - start) / step, 0, frames)
        setting, s0, axis_frame = _models_at(experiment, frame)
        point = _turn(setting, hkl)
        centre, spread, _ = _crossing(point, _turn(np.swapaxes(axis_frame, -1, -2), s0), axis)
        angle += (centre + branch * spread - angle + np.pi) % (2 * np.pi) - np.pi
    along = np.outer(point @ axis, axis)
    turned = along + np.cos(angle)[:, None] * (point - along)
    turned += np.sin(angle)[:, None] * np.cross(axis, point)
    z = scan.get_array_range()[0] + (angle - start) / step
    return _impacts(experiment.detector, s0 + _turn(axis_frame, turned), z)


def _turn(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _index_slabs(experiment: Experiment) -> Any:
    """Yield the Miller indices within the detector's reach, one value of h at a time."""
    cell = experiment.crystal.get_unit_cell()
    reach = 1.01 / experiment.detector.get_max_resolution(experiment.beam.get_s0())
    most_h, most_k, most_l = (int(reach * length) for length in cell.parameters()[:3])
    setting = np.reshape(experiment.crystal.get_A(), (3, 3))
    slab = np.mgrid[:1, -most_k : most_k + 1, -most_l : most_l + 1].reshape(3, -1).T.astype(float)
    for h in range(-most_h, most_h + 1):
        slab[:, 0] = h
        length2 = np.einsum("ij,ij->i", point := slab @ setting.T, point)
        yield slab[(length2 > 0) & (length2 < reach**2)]


def _crossing(
    point: FloatArray, s0: FloatArray, axis: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Solve |s0 + R(φ) point| = |s0| as φ = centre ± spread.

    The third result is the angle by which a point misses the sphere; negative if it crosses.
    """

    def dot(a: FloatArray, b: FloatArray) -> FloatArray:
        return np.einsum("...i,...i->...", a, b)

    fixed = dot(point, axis) * dot(s0, axis)
    length2 = dot(point, point)
    cosine: FloatArray = dot(point, s0) - fixed
    sine = dot(point, np.cross(s0, axis))
    swing = np.maximum(np.hypot(cosine, sine), 1e-15)
    needed = -length2 / 2 - fixed
    miss = (np.abs(needed) - swing) / np.sqrt(length2 * dot(s0, s0))
    return np.arctan2(sine, cosine), np.arccos(np.clip(needed / swing, -1, 1)), miss


def _models_at(experiment: Experiment, frame: FloatArray | None) -> list[FloatArray]:
    """Return the crystal's setting on the axis, s0, and the axis's own setting rotation."""
    crystal = experiment.crystal
    beam = experiment.beam
    goniometer = experiment.goniometer
    points = experiment.scan.get_num_images() + 1

    def value(model: Any, name: str, shape: tuple[int, ...]) -> FloatArray:
        if frame is None or model.num_scan_points != points:
            return np.reshape(getattr(model, f"get_{name}")(), shape)
        table = np.array([getattr(model, f"get_{name}_at_scan_point")(i) for i in range(points)])
        columns = [np.interp(frame, np.arange(points), column) for column in table.T]
        return np.stack(columns, axis=-1).reshape(-1, *shape)

    fixed = np.reshape(goniometer.get_fixed_rotation(), (3, 3))
    setting = fixed @ value(crystal, "A", (3, 3))
    return [setting, value(beam, "s0", (3,)), value(goniometer, "setting_rotation", (3, 3))]


def _impacts(detector: Detector, rays: FloatArray, z: FloatArray) -> tuple[IntArray, FloatArray]:
    panels, places = [], []
    for number, panel in enumerate(detector):
        x, y, depth = np.reshape(panel.get_D_matrix(), (3, 3)) @ rays.T
        width, height = panel.get_image_size_mm()
        edge = EDGE_PIXELS * panel.get_pixel_size()[0] * depth
        hit = (depth > 0) & (x > -edge) & (x < width * depth + edge)
        hit &= (y > -edge) & (y < height * depth + edge)
        if hit.any():
            mm = flex.vec2_double(*(flex.double(v[hit] / depth[hit]) for v in (x, y)))
            places.append(np.column_stack([flumpy.to_numpy(panel.millimeter_to_pixel(mm)), z[hit]]))
            panels.append(np.full(hit.sum(), number))
    return np.concatenate([np.empty(0, int), *panels]), np.concatenate([np.empty((0, 3)), *places])


def predict_still(experiment: Experiment, crystal: Any) -> tuple[IntArray, FloatArray]:
    """Do as `predict_rotation`, for a crystal on a still."""
    alone = Models(beam=experiment.beam, detector=experiment.detector, crystal=crystal)
    if not len(table := StillsReflectionPredictor(alone).for_ub(crystal.get_A())):
        return np.empty(0, int), np.empty((0, 3))
    return column(table, "panel").astype(int), column(table, "xyzcal.px").copy()
