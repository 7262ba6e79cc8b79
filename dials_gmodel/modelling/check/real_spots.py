"""Three tests, on the run's own spots, that the removal of ice takes nothing from a peak.

None of them assumes a shape, and the spots that they use were not learned from.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dials_gmodel.fit.boxes import OVERLAPPED, VALID, Outcome
from dials_gmodel.fit.gmodel import Estimate
from dials_gmodel.fit.photons import peak_sums
from dials_gmodel.model.calibration import ON_A_RING, Calibration, Scene
from dials_gmodel.runtime.arrays import FloatArray, IntArray


class Losses(NamedTuple):
    """For each spot of a test, in photons."""

    inv_d: FloatArray
    photons: FloatArray
    lost: FloatArray
    noise: FloatArray  # that the spot would have if it lost nothing

    @classmethod
    def none(cls) -> Losses:
        """Return the result of a test that had no spot."""
        return cls(*np.empty((4, 0)))


class Removed(NamedTuple):
    """For each box on a ring, in photons under its peak."""

    inv_d: FloatArray
    photons: FloatArray  # above the smooth background
    ice: FloatArray  # that was removed
    ring: FloatArray  # the model's


def added_to_rings(calibration: Calibration, donors: Scene, hosts: Scene) -> Losses:
    """Add the pixels of the nearest real spot to empty boxes on the rings, and integrate those.

    No pixel is resampled: the box takes on the spot's orientation instead.
    """
    placed = calibration.place(hosts)
    rows = np.flatnonzero(placed.ring_share > ON_A_RING)
    if not rows.size:
        return Losses.none()
    distance, donor = KDTree(_positions(donors)).query(_positions(hosts)[rows])
    order = np.argsort(distance)
    donor, first = np.unique(donor[order], return_index=True)
    alone, rows = donors.select(donor), rows[order[first]]
    photons, noise = _summed(calibration, alone, _as_it_is(calibration, alone))
    both = alone.select(np.arange(donor.size))
    for k, row in enumerate(rows.tolist()):
        _paste(hosts, row, both, k, calibration.noise.floor)
    there = calibration.place(both)._replace(inv_d=placed.inv_d[rows])
    result = calibration.fit(both._replace(placed=there))
    assert result.ice is not None
    # What is lost to a wrong smooth background would be lost with no removal too.
    lost = np.minimum(
        photons - _summed(calibration, both, result)[0], result.ice / calibration.noise.gain
    )
    # The ice leaves an error of its own, with or without the spot.
    variance = calibration.fit(hosts.select(rows)).background_variance / calibration.noise.gain**2
    noise = np.sqrt(variance + noise**2)
    return _known(Losses(there.inv_d, photons, lost, noise))


def as_if_on_rings(calibration: Calibration, donors: Scene, ring_level: FloatArray) -> Losses:
    """Search for ice under spots that have none, as if each lay on the nearest ring.

    `ring_level` is the mean height of each ring. With no ring, strays alone are sought.
    """
    placed = calibration.place(donors)
    if ring_level.size:
        level = ring_level[calibration.nearest_ring(placed.inv_d)]
        rings = np.repeat(level, np.diff(donors.boxes.start)).astype(np.float32)
        donors = donors._replace(
            placed=placed._replace(ring_share=np.ones(level.size)), grainy_part=rings
        )
    result, gain = calibration.fit(donors), calibration.noise.gain
    assert result.ice is not None
    photons, noise = _summed(calibration, donors, _as_it_is(calibration, donors))
    return _known(Losses(placed.inv_d, photons, result.ice / gain, noise))


def removed_on_rings(calibration: Calibration, scene: Scene) -> Removed:
    """Return the ice that is removed under real peaks, or from empty boxes."""
    result, gain = calibration.fit(scene), calibration.noise.gain
    assert result.ice is not None
    sums, ring = (peak_sums(scene.boxes, part) for part in (result.fit.background, scene.parts[1]))
    columns = sums.counts - sums.background + result.ice, result.ice, ring.background
    return Removed(calibration.place(scene).inv_d, *np.array(columns) / gain)


def _known(losses: Losses) -> Losses:
    return Losses._make(column[np.isfinite(losses.lost + losses.photons)] for column in losses)


def _as_it_is(calibration: Calibration, scene: Scene) -> Estimate:
    """Fit the smooth background, and remove nothing."""
    return calibration.fit(scene._replace(peaks=None))


def _summed(
    calibration: Calibration, scene: Scene, result: Estimate
) -> tuple[FloatArray, FloatArray]:
    """Return each box's sum and its counting noise, in photons."""
    fit, noise = result.fit, calibration.noise
    sums = peak_sums(scene.boxes, fit.background)
    photons = np.where(fit.outcome == Outcome.FAILED, np.nan, sums.counts - sums.background)
    counted = np.abs(sums.counts - noise.floor * sums.peak_pixels) / noise.gain
    return photons / noise.gain, np.sqrt(counted + 1)


def _positions(scene: Scene) -> FloatArray:
    assert scene.peaks is not None
    panel, x0, y0 = scene.places.T[:3]
    return np.column_stack([1e4 * panel, x0 + scene.peaks.x_px, y0 + scene.peaks.y_px])


def _paste(source: Scene, row: int, target: Scene, box: int, floor: float) -> None:
    """Add one box's free pixels, and its model, to another box, centre on centre."""

    def views(scene: Scene, k: int) -> tuple[IntArray, list[FloatArray]]:
        assert scene.peaks is not None
        shape, pixels = scene.boxes.shape[k], slice(*scene.boxes.start[k : k + 2])
        middle = np.array([shape[0] // 2, scene.peaks.y_px[k], scene.peaks.x_px[k]]).astype(int)
        arrays = scene.boxes.mask, scene.boxes.counts, *scene.parts
        return middle, [array[pixels].reshape(shape) for array in arrays]

    (start, old), (end, new) = views(source, row), views(target, box)
    before, after = np.minimum(start, end), np.minimum(old[0].shape - start, new[0].shape - end)
    taken, given = (tuple(map(slice, middle - before, middle + after)) for middle in (start, end))
    free = old[0][taken] & (VALID | OVERLAPPED) == VALID
    for k, offset in ((1, floor), (2, floor), (3, 0.0)):
        new[k][given] += (old[k][taken] - offset) * free
