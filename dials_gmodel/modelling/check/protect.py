"""Remove less, or nothing, in each shell where the tests on real spots show harm."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from dials_gmodel.fit.photons import peak_sums
from dials_gmodel.model.calibration import ON_A_RING, Calibration, Scene
from dials_gmodel.modelling.check import real_spots
from dials_gmodel.modelling.check.real_spots import Losses, Removed
from dials_gmodel.runtime.arrays import BoolArray, FloatArray
from dials_gmodel.runtime.threads import each

CAUTIONS = (0.0, 0.15, 0.5, np.inf)  # the steps back; see `Expected.caution`
FEWEST_SPOTS = 10  # in a shell; with fewer, it follows the worst of the others
# For each test of each shell. Once harm was found there, a step loses the benefit of the doubt.
FALSE_ALARM, STILL_SUSPECT = 0.005, 0.5
# A spot is harmed if it loses this share, and more than three sigmas. A few may, since some
# spots off the rings do hold a stray. Lower gives up removal for nothing; higher hides harm.
HARMED, HARMED_SPOTS, USUAL_LOSS = 0.2, 0.02, 0.03
TESTS = ("added_to_rings", "as_if_on_rings")

Result = TypeVar("Result", Losses, Removed)


class Witnesses(NamedTuple):
    """The boxes that the tests use, from one run of frames. A run may lack any of them."""

    donors: Scene | None  # strong spots off the rings
    on_rings: Scene | None  # real spots, strong or not
    empty: Scene | None  # control boxes on the rings


class _Findings(NamedTuple):
    added_to_rings: Losses
    as_if_on_rings: Losses
    under_peaks: Removed
    from_empty: Removed


def protect(
    calibration: Calibration, runs: Sequence[Witnesses]
) -> tuple[Calibration, dict[str, Any]]:
    """Return the calibration with the caution that each shell needs, and the report."""
    edges, first = calibration.zones.edges, None
    step = np.zeros(edges.size + 1, int)
    while True:
        zones = calibration.zones._replace(caution=np.take(CAUTIONS, step))
        calibration = dataclasses.replace(calibration, zones=zones)
        found = _test(calibration, runs)
        first = first or found
        failed = _failed_shells(found, edges, FALSE_ALARM)
        if step.any():
            failed |= _failed_shells(found, edges, STILL_SUSPECT) & (step > 0)
        failed &= step < len(CAUTIONS) - 1
        if not failed.any():
            report = {"learned_from": calibration.shapes.spots, **_report(found)}
            return calibration, report | {"before": _report(first) if step.any() else None}
        step += failed


def _test(calibration: Calibration, runs: Sequence[Witnesses]) -> _Findings:
    level = _ring_levels(calibration, [run.empty for run in runs if run.empty])

    def of_run(run: Witnesses) -> _Findings:
        found = _Findings(Losses.none(), Losses.none(), *[Removed(*np.empty((4, 0)))] * 2)
        if run.donors:
            pretended = real_spots.as_if_on_rings(calibration, run.donors, level)
            found = found._replace(as_if_on_rings=pretended)
        if run.donors and run.empty:
            added = real_spots.added_to_rings(calibration, run.donors, run.empty)
            found = found._replace(added_to_rings=added)
        if run.on_rings and run.empty:
            removed = (
                real_spots.removed_on_rings(calibration, scene) for scene in run[1:] if scene
            )
            found = _Findings(*found[:2], *removed)
        return found

    parts = each(of_run, [*runs, Witnesses(None, None, None)])
    return _Findings._make(
        type(tests[0])._make(map(np.concatenate, zip(*tests, strict=True)))
        for tests in zip(*parts, strict=True)
    )


def _ring_levels(calibration: Calibration, scenes: Sequence[Scene]) -> FloatArray:
    """Return the mean height of each ring under the control boxes, in photons."""
    count = calibration.ring_inv_d.size
    sums = np.zeros((2, count))
    for scene in scenes if count else ():
        placed, rings = calibration.place(scene), peak_sums(scene.boxes, scene.parts[1])
        ring = calibration.nearest_ring(placed.inv_d)
        on_it = placed.ring_share > ON_A_RING
        sums += [np.bincount(ring, a * on_it, count) for a in (rings.background, rings.peak_pixels)]
    return np.asarray(sums[0] / (sums[1] + 1) / calibration.noise.gain)


def _failed_shells(found: _Findings, edges: FloatArray, alarm: float) -> BoolArray:
    def fails(chosen: Callable[[FloatArray], BoolArray]) -> bool:
        added, pretended = (_rows(test, chosen(test.inv_d)) for test in found[:2])
        real, empty = (_rows(test, chosen(test.inv_d)) for test in found[2:])
        loss, error = _excess_removal(real, empty)
        return (
            _harms(added, alarm)
            or _harms(pretended, alarm)
            or loss + special.ndtri(alarm) * error > USUAL_LOSS
        )

    shells = range(edges.size + 1)
    failed = np.array([fails(lambda x, k=k: np.searchsorted(edges, x) == k) for k in shells])  # type: ignore[misc]
    if not failed.any():
        return np.full(failed.size, fails(np.isfinite))
    tested = np.searchsorted(edges, found.as_if_on_rings.inv_d)
    return np.asarray(failed | (np.bincount(tested, minlength=failed.size) < FEWEST_SPOTS))


def _rows(test: Result, chosen: BoolArray) -> Result:
    return type(test)._make(column[chosen] for column in test)


def _harmed(losses: Losses) -> int:
    return int(np.sum(losses.lost > np.maximum(HARMED * losses.photons, 3 * losses.noise)))


def _harms(losses: Losses, alarm: float) -> bool:
    """Tell whether too many spots are harmed, or more than half lose a little."""
    count, slightly = (
        losses.lost.size,
        np.sum(losses.lost > USUAL_LOSS * losses.photons + losses.noise),
    )
    chances = special.bdtrc([_harmed(losses) - 1, slightly - 1], count, [HARMED_SPOTS, 0.5])
    return bool(count and chances.min() < alarm)


def _excess_removal(real: Removed, empty: Removed) -> tuple[float, float]:
    """Return what the peaks lose beyond what empty boxes do, over their photons; and its error."""
    if min(real.ice.size, empty.ice.size) < 2 * FEWEST_SPOTS:
        return 0.0, np.inf
    ours, theirs = (test.ice / np.maximum(test.ring, 1) for test in (real, empty))
    most = np.quantile(np.concatenate([ours, theirs]), 0.98)  # or one huge grain would decide
    ours, theirs = np.minimum(ours, most), np.minimum(theirs, most)
    scale = real.ring.sum() / max(real.photons.sum(), real.ring.sum())
    # A few boxes may miss every large grain, so their own scatter is no guide.
    error = np.append(ours, theirs).std() * np.sqrt(1 / ours.size + 1 / theirs.size)
    return float(scale * (ours.mean() - theirs.mean())), float(scale * error)


def _report(found: _Findings) -> dict[str, Any]:
    report: dict[str, Any] = dict.fromkeys((*TESTS, "under_peaks"))
    for name, losses in zip(TESTS, found[:2], strict=True):
        if (count := losses.lost.size) >= FEWEST_SPOTS:
            kept = float(np.median(1 - losses.lost / losses.photons))
            report[name] = {"spots": count, "kept": kept, "harmed": _harmed(losses) / count}
    loss, error = _excess_removal(found.under_peaks, found.from_empty)
    if np.isfinite(error):
        report["under_peaks"] = {"spots": found.under_peaks.ice.size, "lost": loss, "error": error}
    return report
