"""The one test of the removal on a whole run: ice does not know where the peaks are.

So no more may be removed under real peaks than from empty boxes on the same ring.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray, rows_of
from dials_gmodel.calibrate.calibration import Calibration, Scene
from dials_gmodel.fit.photons import peak_sums
from dials_gmodel.parallel import each

FEWEST_BOXES = 20  # of each kind; with fewer, a ring is judged only together with the others
# The share of the peaks' photons that may be lost, and the standard errors that prove more: on one
# of many rings, and on all together. Lower gives up the removal for nothing; higher hides harm.
USUAL_LOSS, RING_PROOF, PROOF = 0.03, 3.0, 2.0


class _Removed(NamedTuple):
    """For each box on a grainy ring, under its peak."""

    ring: FloatArray  # its number
    counts: FloatArray  # above the smooth background
    ice: FloatArray  # that was removed
    smooth_ice: FloatArray  # the model's


def spare_peaks(
    calibration: Calibration, real: Sequence[Scene], empty: Sequence[Scene]
) -> tuple[Calibration, dict[str, Any]]:
    """Turn the removal off on each ring that fails. Return the `real_spots` of the check too."""
    report: dict[str, Any] = {"learned_from": calibration.shapes.spots, "spared_rings": []}
    report |= {"under_peaks": None}
    if not calibration.removes_ice:
        return calibration, report
    peaks, boxes = _removed(calibration, real), _removed(calibration, empty)
    spacings = 1 / np.append(calibration.ring_inv_d, calibration.speck_inv_d)
    failed = np.zeros(spacings.size, bool)
    for ring in range(failed.size):
        loss, error = _excess(*(rows_of(r, r.ring == ring) for r in (peaks, boxes)))
        failed[ring] = loss - RING_PROOF * error > USUAL_LOSS
    loss, error = _excess(peaks, boxes)
    failed |= loss - PROOF * error > USUAL_LOSS
    if np.isfinite(error):
        report["under_peaks"] = {"spots": peaks.ice.size, "lost": loss, "error": error}
    report["spared_rings"] = spacings[failed].tolist()
    grains = calibration.grains
    grains = grains._replace(
        rates=grains.rates * ~failed[:, None], overdispersion=grains.overdispersion * ~failed
    )
    return dataclasses.replace(calibration, grains=grains), report


def _removed(calibration: Calibration, scenes: Sequence[Scene]) -> _Removed:
    def of_run(scene: Scene) -> FloatArray:
        placed = calibration.place(scene)
        ring = calibration.grainy_ring(placed)
        on_crest = placed.on_ring | (ring >= calibration.ring_inv_d.size)
        if not (rows := np.flatnonzero((ring >= 0) & on_crest)).size:
            return np.empty((4, 0))
        result, found, _ = calibration.fit_in_full(scene := scene.select(rows))
        assert found is not None
        ice = found.ice * result.gain
        sums, smooth = (peak_sums(scene.boxes, a) for a in (result.fit.background, scene.parts[1]))
        counts = sums.counts - sums.background + ice
        return np.array([ring[rows], counts, ice, smooth.background])

    return _Removed(*np.hstack([np.empty((4, 0)), *each(of_run, scenes)]))


def _excess(real: _Removed, empty: _Removed) -> tuple[float, float]:
    """Return what the peaks lose beyond what empty boxes do, over their photons; and its error."""
    if min(real.ice.size, empty.ice.size) < FEWEST_BOXES:
        return 0.0, np.inf
    ours, theirs = (test.ice / np.maximum(test.smooth_ice, 1) for test in (real, empty))
    most = np.quantile(np.concatenate([ours, theirs]), 0.98)  # or one huge grain would decide
    ours, theirs = np.minimum(ours, most), np.minimum(theirs, most)
    scale = real.smooth_ice.sum() / max(real.counts.sum(), real.smooth_ice.sum(), 1)
    # A few boxes may miss every large grain, so their own scatter says too little.
    error = np.append(ours, theirs).std() * np.sqrt(1 / ours.size + 1 / theirs.size)
    return float(scale * (ours.mean() - theirs.mean())), float(scale * error)
