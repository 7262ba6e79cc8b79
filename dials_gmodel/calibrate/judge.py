"""Decide from the control boxes where the model is used, and how far sigmas are raised."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, joined, rows_of
from dials_gmodel.calibrate.calibration import Calibration, Zones
from dials_gmodel.calibrate.strays import ICE_SPACINGS
from dials_gmodel.calibrate.trial import Recovered, Tried

MOST_SHELLS, BOXES_PER_SHELL = 6, 250  # a variance is then known to 9%
FEWEST_BOXES = 25  # a zone with fewer is judged with the others of its kind
CAP = 4.0  # times the usual scatter, so that a few boxes cannot decide
WORSE = 1.15  # in variance, which is 7% in a sigma
BIASED = 0.2  # counting sigmas: half the error of a mean of `MATES`
# The standard errors that prove a need to widen sigmas, to give up the model, and a bias.
WIDER_PROOF, WORSE_PROOF, BIAS_PROOF = 2.0, 2.5, 3.0
MATES = 8  # a usual multiplicity
UNSOUND = 2.0  # counting sigmas, at which three quarters of the information is lost
TRIAL_FRACTION = 0.2  # about what is usual for `Calibration.counted_twice`
KINDS = ("off_rings", "on_rings")


def centre_search(
    calibration: Calibration, try_with: Callable[[Calibration], list[Tried]]
) -> Calibration:
    """Learn `Calibration.counted_twice`: the fraction that makes empty ring boxes average zero."""
    tried = [
        _joined(try_with(dataclasses.replace(calibration, counted_twice=fraction)))
        for fraction in (0.0, TRIAL_FRACTION)
    ]
    before, after = (np.clip(t.fitted / t.fitted_sigma, -CAP, CAP) for t in tried)
    if before.size < FEWEST_BOXES or not (slope := np.nanmean(after - before) / TRIAL_FRACTION) > 0:
        return calibration
    bias = np.nanmean(before)
    error = np.nanstd(before) / np.sqrt(before.size)
    fraction = -bias / slope * bias**2 / (bias**2 + error**2)
    return dataclasses.replace(
        calibration, counted_twice=float(np.clip(fraction, 0, 3 * TRIAL_FRACTION))
    )


def calibrate(
    calibration: Calibration, try_with: Callable[[Calibration], list[Tried]]
) -> tuple[Calibration, list[Tried]]:
    """Return the calibration with its zones decided, and the controls as it integrates them."""
    runs = try_with(calibration)
    calibration = dataclasses.replace(calibration, zones=_choose_backgrounds(_joined(runs)))
    if calibration.zones.flat.any():
        runs = try_with(calibration)
    _widen_sigmas(_joined(runs), calibration.zones)
    return calibration, runs


def report(
    calibration: Calibration,
    runs: list[Tried],
    peaks: Recovered | None,
    hidden: bool,
    real_spots: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Return the result of the check; docs/self-check.md describes it."""
    tried = _joined(runs)
    strays = calibration.strays
    check = _summarise(tried, calibration.zones, peaks)
    check |= {"noise": calibration.noise._asdict(), "hidden_from_model": hidden}
    check |= {"real_spots": real_spots, "unjudged_rings": _unjudged_rings(calibration, tried)}
    check |= {
        "specks": (1 / ICE_SPACINGS).tolist()
        * bool(strays.specks.any() and not strays.grainy.any())
    }
    warnings = _warnings(check, bool(strays.grainy.any()))
    return check | {"warnings": [*warnings, *_bias_warnings(tried), *_removal_warnings(real_spots)]}


def _unjudged_rings(calibration: Calibration, tried: Tried) -> list[float]:
    if not (count := calibration.strays.ring_inv_d.size):
        return []
    boxes = np.bincount(calibration.strays.ring_at(tried.inv_d[tried.on_ring]), minlength=count)
    return [float(1 / inv_d) for inv_d in calibration.strays.ring_inv_d[boxes < FEWEST_BOXES]]


def _proven_bias(values: FloatArray) -> float:
    """Return the mean of some boxes, as far as it is significant."""
    values = np.sign(values) * np.sqrt(_capped_squares(values))
    proven = max(abs(values.mean()) - BIAS_PROOF * _error_of_mean(values), 0)
    return float(np.sign(values.mean()) * proven)


def _bias_warnings(tried: Tried) -> list[str]:
    return [
        f"Empty boxes {kind.replace('_', ' ')} average {tried.model[rows].mean():+.2f} times their "
        "counting noise. Weak intensities there have the same bias."
        for on_ring, kind in enumerate(KINDS)
        if (rows := tried.on_ring == on_ring).sum() >= FEWEST_BOXES
        and abs(_proven_bias(tried.model[rows])) > BIASED
    ]


def _removal_warnings(real_spots: dict[str, Any] | None) -> list[str]:
    if not real_spots or not real_spots["spared_rings"]:
        return []
    rings = ", ".join(f"{d:.2f}" for d in real_spots["spared_rings"])
    return [
        f"Removing ice would harm real spots on the rings at {rings} Å, so none is removed there. "
        "Intensities on those rings may be too high."
    ]


def _joined(parts: Sequence[Tried]) -> Tried:
    nothing = Tried._make((np.empty(0, bool), *np.empty((7, 0)), np.empty(0, bool)))
    every = joined(nothing, *parts)
    return rows_of(every, every.usable)


def _zones(tried: Tried, edges: FloatArray) -> Iterator[tuple[tuple[int, int], BoolArray]]:
    shell = np.searchsorted(edges, tried.inv_d)
    for on_ring in (0, 1):
        kind = tried.on_ring == on_ring
        for number in range(edges.size + 1):
            rows = kind & (shell == number)
            if (rows := rows if rows.sum() >= FEWEST_BOXES else kind).sum() >= FEWEST_BOXES:
                yield (on_ring, number), rows


def _capped_squares(values: FloatArray, usual: FloatArray | None = None) -> FloatArray:
    scatter = max(float(np.median(np.abs(values if usual is None else usual))) / 0.6745, 1.0)
    return np.minimum(values**2, (CAP * scatter) ** 2)


def _error_of_mean(values: FloatArray) -> float:
    return float(values.std() / np.sqrt(values.size))


def _choose_backgrounds(tried: Tried) -> Zones:
    """Give a flat background to each zone in which the model does clearly worse."""
    shells = int(np.clip(tried.inv_d.size // BOXES_PER_SHELL, 1, MOST_SHELLS))
    edges = np.quantile(tried.inv_d, np.arange(1, shells) / shells) if shells > 1 else np.empty(0)
    zones = Zones.trusting(edges)
    for zone, rows in _zones(tried, edges):
        flat = _capped_squares(tried.flat[rows])
        loss = _capped_squares(tried.model[rows], tried.flat[rows]) - flat
        least = max((WORSE - 1) * flat.mean(), WORSE_PROOF * _error_of_mean(loss))
        zones.flat[zone] = loss.mean() > least
        # A bias does not average out in merging, so it counts as it would among several mates.
        biases = _proven_bias(tried.model[rows]) ** 2 - tried.flat[rows].mean() ** 2
        zones.flat[zone] |= biases > BIASED**2 and loss.mean() + (MATES - 1) * biases > 0
    return zones


def _widen_sigmas(tried: Tried, zones: Zones) -> None:
    """Raise each zone's variances by as much as its scatter proves to be needed."""
    for zone, rows in _zones(tried, zones.edges):
        for value, sigma, widening in (
            (tried.model, tried.model_sigma, zones.summed_widening),
            (tried.fitted, tried.fitted_sigma, zones.fitted_widening),
        ):
            if (known := rows & np.isfinite(sigma)).any():
                squares = _capped_squares(value[known] / sigma[known])
                excess = squares.mean() - 1
                error = _error_of_mean(squares)
                if excess > WIDER_PROOF * error:
                    widening[zone] = 1 + excess - (WIDER_PROOF * error) ** 2 / excess


def _statistics(value: FloatArray, sigma: FloatArray) -> dict[str, float]:
    z = value / sigma
    return {
        "mean": float(value.mean()),
        "scatter": float(value.std()),
        "rms_i_over_sigma": float(np.sqrt(np.mean(z**2))),
        "beyond_4_sigma": float(np.mean(np.abs(z) > 4)),
    }


def _summarise(tried: Tried, zones: Zones, peaks: Recovered | None) -> dict[str, Any]:
    """Return the tables of the check."""
    sigma = tried.model_sigma.copy()
    halves = np.arange(tried.inv_d.size) % 2 == 0
    for half in (halves, ~halves):  # each is judged with the sigmas that the other would set
        tuned = Zones.trusting(zones.edges)
        _widen_sigmas(rows_of(tried, ~half), tuned)
        zone = tried.on_ring[half] * 1, np.searchsorted(zones.edges, tried.inv_d[half])
        sigma[half] *= np.sqrt(tuned.summed_widening[zone])
    summary: dict[str, Any] = {}
    for on_ring, kind in enumerate(KINDS):
        rows = tried.on_ring == on_ring
        summary[kind] = None
        if rows.sum() >= FEWEST_BOXES:
            summary[kind] = {
                "boxes": int(rows.sum()),
                "flat": _statistics(tried.flat[rows], tried.flat_sigma[rows]),
                "gmodel": _statistics(tried.model[rows], sigma[rows]),
                "added_peaks": None
                if peaks is None
                else _recovery(peaks, peaks.on_ring == on_ring),
            }
    limits = 1 / np.concatenate(
        [[tried.inv_d.min(initial=9)], zones.edges, [tried.inv_d.max(initial=0.01)]]
    )
    summary["zones"] = [
        {
            "on_rings": bool(zone[0]),
            "d_max": float(limits[zone[1]]),
            "d_min": float(limits[zone[1] + 1]),
            "flat_background": bool(zones.flat[zone]),
            "sigma_factor": float(np.sqrt(zones.summed_widening[zone])),
            "fitted_sigma_factor": float(np.sqrt(zones.fitted_widening[zone])),
            "error": float(np.sqrt(_capped_squares(tried.model[rows]).mean())),
        }
        for zone, rows in _zones(tried, zones.edges)
        if summary[KINDS[zone[0]]]
        and (
            (tried.on_ring == zone[0]) & (np.searchsorted(zones.edges, tried.inv_d) == zone[1])
        ).any()
    ]
    return summary


def _recovery(peaks: Recovered, rows: BoolArray) -> dict[str, float] | None:
    if (rows := rows & np.isfinite(peaks.sigma)).sum() < FEWEST_BOXES:
        return None
    added = peaks.added[rows]
    fitted = peaks.fitted[rows]
    z = (fitted - added) / peaks.sigma[rows]
    recovered = float(np.median(fitted / added))
    return {
        "boxes": int(rows.sum()),
        "recovered": recovered,
        "rms_z": float(np.sqrt(np.mean(z**2))),
    }


def _warnings(summary: dict[str, Any], grainy: bool) -> list[str]:
    """Say where no background is sound, and why that is likely to be."""
    unsound = [zone for zone in summary["zones"] if zone["error"] > UNSOUND]
    if not summary["zones"]:
        return ["Too few control boxes fit between the spots and masks, so nothing was checked."]
    if not unsound:
        return []
    cause = "shadows, scatter or rings that change from image to image, or a model of other images"
    if grainy and all(zone["on_rings"] for zone in unsound):
        cause = "grains of ice"
    span = f"{max(z['d_max'] for z in unsound):.2f} and {min(z['d_min'] for z in unsound):.2f} Å"
    worst = max(zone["error"] for zone in unsound)
    return [
        f"Neither the model nor a flat background is sound between {span}: empty boxes are off by "
        f"up to {worst:.1f} times their counting noise. The likely cause is {cause}."
    ]
