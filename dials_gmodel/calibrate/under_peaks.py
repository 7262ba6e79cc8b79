"""The one test of the removal on a whole run: strays do not know where the peaks are.

So no more may be removed under real peaks than from empty boxes on the same ring.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, rows_of
from dials_gmodel.calibrate.calibration import Calibration, Scene
from dials_gmodel.fit.photons import peak_sums
from dials_gmodel.parallel import each

FEWEST_BOXES = 20  # of each kind; with fewer, a ring is judged only together with the others
# The fraction of the peaks' photons that may be lost, and the standard errors that prove more: on
# one of many rings, and on all together.
USUAL_LOSS, RING_PROOF, PROOF = 0.03, 3.0, 2.0


class _Removed(NamedTuple):
    """For each box, under its peak."""

    ring: FloatArray  # the number of its grainy ring, or -1
    counts: FloatArray  # above the smooth background
    ice: FloatArray  # that was removed
    smooth_ice: FloatArray  # the model's; 1 off the rings


def spare_peaks(
    calibration: Calibration, real: Sequence[Scene], empty: Sequence[Scene]
) -> tuple[Calibration, dict[str, Any]]:
    """Turn the removal off wherever it fails. Return the `real_spots` of the check too."""
    report: dict[str, Any] = {"learned_from": calibration.shapes.spots, "spared_rings": []}
    report |= {"under_peaks": None}
    if not calibration.removes_strays:
        return calibration, report
    strays = calibration.strays
    both = (_removed(calibration, real), _removed(calibration, empty))
    failed = np.zeros(strays.ring_inv_d.size + 1, bool)  # the last is for off the rings
    for ring in range(-1, failed.size - 1):
        loss, error = _excess(*(rows_of(boxes, boxes.ring == ring) for boxes in both))
        failed[ring] = loss - RING_PROOF * error > USUAL_LOSS
    peaks, boxes = (rows_of(boxes, boxes.ring >= 0) for boxes in both)
    loss, error = _excess(peaks, boxes)
    failed[:-1] |= loss - PROOF * error > USUAL_LOSS
    if np.isfinite(error):
        report["under_peaks"] = {"spots": peaks.ring.size, "lost": loss, "error": error}
    report["spared_rings"] = (1 / strays.ring_inv_d[failed[:-1]]).tolist()
    strays = strays._replace(
        on_rings=strays.on_rings * ~failed[:-1, None],
        overdispersion=strays.overdispersion * ~failed[:-1],
        in_shells=strays.in_shells * ~failed[-1],
        specks=strays.specks * ~failed.any(),
    )
    return dataclasses.replace(calibration, strays=strays), report


def _removed(calibration: Calibration, scenes: Sequence[Scene]) -> _Removed:
    def of_run(scene: Scene) -> FloatArray:
        placed = calibration.place(scene)
        ring = calibration.grainy_ring(placed)
        chosen = np.where(ring >= 0, placed.on_ring, calibration.strays.in_shells.any())
        if not (rows := np.flatnonzero(chosen)).size:
            return np.empty((4, 0))
        result, found = calibration.fit_in_full(scene := scene.select(rows))
        assert found is not None
        ice = found.strays * result.gain
        sums, smooth = (peak_sums(scene.boxes, a) for a in (result.fit.background, scene.parts[1]))
        counts = sums.counts - sums.background + ice
        return np.array([ring[rows], counts, ice, np.where(ring[rows] < 0, 1, smooth.background)])

    return _Removed(*np.hstack([np.empty((4, 0)), *each(of_run, scenes)]))


def _excess(real: _Removed, empty: _Removed) -> tuple[float, float]:
    """Return what the peaks lose beyond what empty boxes do, over their photons; and its error."""
    if min(real.ice.size, empty.ice.size) < FEWEST_BOXES:
        return 0.0, np.inf
    ours, theirs = (test.ice / np.maximum(test.smooth_ice, 1) for test in (real, empty))
    most = np.quantile(np.concatenate([ours, theirs]), 0.98)  # or one huge grain would decide
    ours = np.minimum(ours, most)
    theirs = np.minimum(theirs, most)
    scale = real.smooth_ice.sum() / max(real.counts.sum(), real.smooth_ice.sum(), 1)
    # A few boxes may miss every large grain, so their own scatter says too little.
    error = np.append(ours, theirs).std() * np.sqrt(1 / ours.size + 1 / theirs.size)
    return float(scale * (ours.mean() - theirs.mean())), float(scale * error)
