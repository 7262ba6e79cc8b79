"""Where the Bragg spots are: predictions, and the spots in reflection tables."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray, Pair, joined
from dials_gmodel.fit.boxes import Places
from dials_gmodel.fit.spot_shapes import PredictedPeaks
from dials_gmodel.io.dials_types import Experiment
from dials_gmodel.io.geometry import directions
from dials_gmodel.io.prediction import predict_rotation, predict_still
from dials_gmodel.io.sweeps import Member, SweepGroup, first_frame, is_rotation
from dials_gmodel.model.spots import Spots, no_spots

SMALLEST_ZETA = 0.03  # nearer the axis than this, a spot's duration stops growing as 1/ζ
USUAL_SIGMAS = 3.0  # from the centre of a spot to the edge of its foreground
INSTANT = 0.01  # frames: the sigma of a spot that lies wholly on one


class SpotSize(NamedTuple):
    """The angles from the centre of a spot to the edge of its foreground."""

    divergence_rad: float
    mosaicity_rad: float


class Observed(NamedTuple):
    """Rows of a reflection table."""

    panel: IntArray
    xyz: FloatArray  # pixels and frames
    bbox: IntArray  # from the spot finder; all zero where there is none
    indexed: IntArray


def profile_size(experiment: Experiment) -> SpotSize | None:
    """Return the size that the experiment's profile model gives to spots, if it has one."""
    try:
        profile = experiment.profile
        angles = profile.delta_b(deg=False), profile.delta_m(deg=False)
    except AttributeError:
        return None
    return SpotSize(*(float(np.mean(np.array(angle))) for angle in angles))


def _local_geometry(experiment: Experiment, panel: IntArray, xyz: FloatArray) -> Pair:
    """Return the squared angle across each spot's pixel as (xx, xy, yy), and its |ζ|."""
    metric = np.empty((len(panel), 3))
    zeta = np.ones(len(panel))
    for number in np.unique(panel):
        rows = panel == number
        model = experiment.detector[int(number)]
        ray = directions(model, xyz[rows, 0], xyz[rows, 1])
        axes = np.array([model.get_fast_axis(), model.get_slow_axis()])
        pixel_mm = np.array(model.get_pixel_size())
        along = ray @ axes.T * pixel_mm
        squares = np.column_stack([pixel_mm**2 - along**2, -along.prod(axis=1)])[:, [0, 2, 1]]
        metric[rows] = squares * (ray @ model.get_normal() / model.get_distance())[:, None] ** 2
        if is_rotation(experiment):
            normal = np.cross(ray, experiment.beam.get_unit_s0())
            length = np.maximum(np.linalg.norm(normal, axis=1), 1e-12)
            zeta[rows] = np.abs(normal @ experiment.goniometer.get_rotation_axis()) / length
    return metric, np.maximum(zeta, SMALLEST_ZETA)


def _frame_rad(experiment: Experiment) -> float:
    return abs(experiment.scan.get_oscillation(deg=False)[1]) if is_rotation(experiment) else np.inf


def spots_at(
    experiment: Experiment, panel: IntArray, xyz: FloatArray, size: SpotSize
) -> FloatArray:
    """Return the foreground that DIALS would give to spots at these places, in its own z."""
    metric, zeta = _local_geometry(experiment, panel, xyz)
    half = size.mosaicity_rad / zeta / _frame_rad(experiment)
    z0 = np.floor(xyz[:, 2] - half)
    z1 = np.maximum(np.ceil(xyz[:, 2] + half), z0 + 1)
    columns = [panel, xyz[:, :2], z0, z1, metric / size.divergence_rad**2]
    return np.column_stack(columns).astype(np.float32)


def _around_boxes(panel: IntArray, bbox: IntArray) -> FloatArray:
    x0, x1, y0, y1, z0, z1 = bbox.T
    xx = 2 / (x1 - x0 + 0.5) ** 2
    yy = 2 / (y1 - y0 + 0.5) ** 2
    return Spots(panel, (x0 + x1) / 2, (y0 + y1) / 2, z0, z1, xx, 0, yy).table()


def _observed_size(experiment: Experiment, seen: Observed) -> SpotSize:
    """Guess the size from the larger of the spots that were found, for want of a profile."""
    rows = (seen.indexed != 0) & seen.bbox.any(axis=1)
    if rows.sum() < 10:
        panel = experiment.detector[0]
        return SpotSize(3 * panel.get_pixel_size()[0] / panel.get_distance(), math.radians(0.3))
    metric, zeta = _local_geometry(experiment, seen.panel[rows], seen.xyz[rows])
    half = np.diff(seen.bbox[rows].reshape(-1, 3, 2))[..., 0] / 2
    divergence = np.quantile(half[:, :2] * np.sqrt(metric[:, [0, 2]]), 0.9)
    if not is_rotation(experiment):
        return SpotSize(float(divergence), 0.0)
    mosaicity = np.quantile((half[:, 2] - 0.25) * zeta, 0.9) * _frame_rad(experiment)
    return SpotSize(float(divergence), float(mosaicity))


def _predicted(experiment: Experiment, size: SpotSize, force_static: bool) -> Pair:
    """Predict to the corners of the detector, and far enough beyond the ends of the scan.

    Returns the spots, and their timing.
    """
    if is_rotation(experiment):
        padding = size.mosaicity_rad / SMALLEST_ZETA
        panel, xyz = predict_rotation(experiment, size.mosaicity_rad, padding, force_static)
        zeta = _local_geometry(experiment, panel, xyz)[1]
        sigmas = experiment.profile.n_sigma() if profile_size(experiment) else USUAL_SIGMAS
        sigma = np.maximum(size.mosaicity_rad / sigmas / zeta / _frame_rad(experiment), INSTANT)
        return spots_at(experiment, panel, xyz, size), np.column_stack([xyz[:, 2], sigma])
    panel, xyz = predict_still(experiment, experiment.crystal)
    scan = experiment.scan
    xyz[:, 2] = z = scan.get_array_range()[0] if scan else first_frame(experiment.imageset)
    timing = np.tile([z + 0.5, INSTANT], (len(xyz), 1))
    return spots_at(experiment, panel, xyz, size), timing


def _in_sweep(member: Member, spots: FloatArray, timing: FloatArray | None = None) -> Pair:
    """Drop the spots outside the member's images, and count z from the start of the sweep."""
    named = Spots.of(spots)
    timing = np.full((len(spots), 2), np.nan) if timing is None else timing
    z0, z1 = (np.clip(z - member.first, 0, len(member.frames)) for z in (named.z0, named.z1))
    spots, timing, z0, z1 = (a[z1 > z0] for a in (spots, timing, z0.astype(int), z1.astype(int)))
    first = member.frames[z0]
    timing[:, 0] += first - z0 - member.first
    return Spots.of(spots)._replace(z0=first, z1=first + z1 - z0).table(), timing


def timed_spots(
    group: SweepGroup, observed: Mapping[int, Sequence[Observed]], force_static: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return a sweep's Bragg spots, the unindexed spots of its tables, and `Sweep.timing`."""
    bragg = [(no_spots(), np.empty((0, 2)))]
    unindexed = [no_spots()]
    nothing = Observed(np.empty(0, int), np.empty((0, 3)), np.empty((0, 6), int), np.empty(0))
    for member in group.members:
        experiment = member.experiment
        seen = joined(nothing, *observed.get(member.id, []))
        size = profile_size(experiment) or _observed_size(experiment, seen)
        if experiment.crystal is not None:
            bragg.append(_in_sweep(member, *_predicted(experiment, size, force_static)))
        boxed = seen.bbox.any(axis=1)
        spots = spots_at(experiment, seen.panel, seen.xyz, size)
        spots[boxed] = _around_boxes(seen.panel[boxed], seen.bbox[boxed])
        bragg.append(_in_sweep(member, spots[seen.indexed != 0]))
        unindexed.append(_in_sweep(member, spots[seen.indexed == 0])[0])
    spots, timing = map(np.concatenate, zip(*bragg, strict=True))
    return spots, np.concatenate(unindexed), timing


def expected_peaks(
    experiment: Experiment, xyz: FloatArray, places: IntArray, frames: IntArray
) -> PredictedPeaks | None:
    """Return the peaks of shoeboxes with so many frames, if the profile model says enough."""
    if not (size := profile_size(experiment)) or not size.divergence_rad > 0:
        return None
    x, y, z = xyz.T
    at = Places.of(places)
    metric, zeta = _local_geometry(experiment, at.panel, xyz)
    sigma = size.mosaicity_rad / experiment.profile.n_sigma() / zeta / _frame_rad(experiment)
    whole = (frames < at.depth) | (sigma == 0)  # flattened, or a still
    timing = np.where(whole, 0.5, z - at.z0), np.where(whole, INSTANT, sigma)
    columns = x - at.x0, y - at.y0, *timing, *(metric.T / size.divergence_rad**2)
    return PredictedPeaks._make(columns)
