"""Decide whether ice has marked a set of intensities."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from dials_gmodel.arrays import FloatArray, nearest
from dials_gmodel.ice.against_flanks import FLANKS, contrast, disagreement, find_spots
from dials_gmodel.ice.dataset import Dataset, normalised, rank_scores
from dials_gmodel.ice.gaps import find_gaps, resolution_limit
from dials_gmodel.ice.icefinder import icefinder
from dials_gmodel.ice.scan import HALF_WIDTHS, STEP, Scan, scan_for_rings
from dials_gmodel.ice.verdict import SEVERITIES, SHIFT_WORTH_REPORTING, Finding, Verdict, ice_form
from dials_gmodel.ice_rings import (
    AUSPEX_RANGES,
    NEAR_THE_CREST,
    IceRing,
    ice_rings,
    shifted_spacings,
    sigmas_together,
    strong_spacings,
)

FALSE_ALARM_RATE = 0.001  # for each of the searches, on a data set without rings
# About how many independent places each search looks in.
TRIALS = {"in place": 150, "shifted": 300, "anywhere": 2000, "crests": 10}
IN_PLACE, LARGEST_SHIFT = 0.012, 0.06  # as fractions of the spacing
STILL_IN_PLACE = 0.7  # of the best score, at which the rings count as unshifted
LOCAL_SHIFT = 0.0015  # by which one ring may stray from the others
SUPPORTING_SIGMAS = 3.0  # for a ring to be named once ice has been established
LAST_SHELL = 0.04  # of the limit in 1/d, where ripples are no rings
FEWEST_RESOLUTIONS = 25  # near a ring: a peptide has as many, and a small molecule has not
ON_THE_CREST, BIASES = 0.0015, np.geomspace(0.01, 5, 55).round(2)  # 1/Å; and those that are tried
EFFICIENCY = 0.8  # of the search, over a test that knows each ring's place and shape
STRONG = 0.25  # the strength from which a ring alone can establish ice


def threshold(search: str) -> float:
    """Return the sigmas that keep one search to the FALSE_ALARM_RATE."""
    return float(-special.ndtri(FALSE_ALARM_RATE / TRIALS[search]))


class _Match(NamedTuple):
    sigmas: float
    shift: float


def judge_intensities(data: Dataset) -> Verdict:
    """Look for ice rings, in place or all shifted; for other rings; and for missing shells."""
    scan = scan_for_rings(data)
    gaps = find_gaps(data)
    rings = ice_rings()
    inv_d = np.array([1 / ring.d for ring in rings])
    if not (scan.tested[:, scan.position(inv_d)].any() and _is_dense(data)):
        return Verdict(False, tuple(gaps), cannot_tell=_why_not(data, bool(gaps)))
    # Truncation and French-Wilson priors distort the last shell, so it proves nothing alone.
    inner = scan.inv_d < (1 - LAST_SHELL) * resolution_limit(data)
    exact, near, far = _best_matches(
        Scan(scan.inv_d, scan.sigmas * inner, scan.tested & inner), rings, inv_d
    )
    # Heavy ice marks a broad range, and where that scores best is chance.
    if exact.sigmas > max(threshold("in place"), STILL_IN_PLACE * max(near.sigmas, far.sigmas)):
        near = far = exact
    shifted = far.sigmas > max(threshold("shifted"), near.sigmas)
    ice = shifted or near.sigmas > threshold("in place")
    # Beside a deficit the intensities are higher, which passes for ice that is out of place.
    deficit = contrast(data.inv_d, rank_scores(data, from_the_top=True), "deficit")
    rival = max(threshold("crests"), near.sigmas * ice, far.sigmas * shifted)
    if lacking := deficit.rings if deficit.sigmas > rival else []:
        ice = shifted = False
    shift = far.shift if shifted else near.shift if ice else 0.0

    relative = normalised(data)
    scores = icefinder(
        data.inv_d, (data.intensity or data.amplitude or data.best_intensity()).value
    )

    def finding(limits: tuple[float, float], row: int, at: int, kind: str, flag: bool) -> Finding:
        details = {
            "d": float(1 / scan.inv_d[at]),
            "bias": _bias(data.inv_d, relative, scan.inv_d[at], HALF_WIDTHS[row]),
            "icefinder": scores.largest(*limits),
        }
        return Finding(*limits, float(scan.sigmas[row, at]), flag, kind, details)

    findings, seen = [], []
    explained = ~inner
    for limits in AUSPEX_RANGES:
        inside = [ring for ring in rings if limits[1] - 0.002 < ring.d < limits[0] + 0.002]
        if not inside:
            continue
        ring = max(inside, key=lambda ring: ring.strength)
        centre = 1 / (ring.d * (1 + shift))
        window = np.abs(scan.inv_d / centre - 1) < LOCAL_SHIFT
        if not (tested := scan.tested & window).any():
            continue
        row, at = _strongest(np.where(tested, scan.sigmas, -np.inf))
        flagged = bool(ice and scan.sigmas[row, at] > SUPPORTING_SIGMAS)
        moved = (limits[0] * (1 + shift), limits[1] * (1 + shift)) if shifted else limits
        findings.append(finding(moved, row, at, "ice", flagged))
        if flagged:
            seen.append((ring, findings[-1].score))
            explained |= np.abs(scan.inv_d - centre) < 4 * HALF_WIDTHS[row] + IN_PLACE * centre
    if ice and not seen:  # the rings are convincing together, though none is alone
        best = max(findings, key=lambda found: found.score)
        findings[findings.index(best)] = dataclasses.replace(best, flagged=True)
    for found in lacking:
        centre = 1 / found.details["d"]
        found.details["bias"] = _bias(data.inv_d, relative, centre, NEAR_THE_CREST)
    if lacking:
        explained |= nearest(scan.inv_d, inv_d)[1] < FLANKS[1]
        findings = [
            f for f in findings if not any(f.d_min < x.details["d"] < f.d_max for x in lacking)
        ]
    scatter = disagreement(data)
    scattered = scatter.rings if scatter.sigmas > threshold("crests") else []
    for gap in gaps:  # the flanks of a ring may be left beside a cut
        explained |= (scan.inv_d > 1 / gap.d_max - 0.005) & (scan.inv_d < 1 / gap.d_min + 0.005)
    while (left := scan.sigmas * ~explained).max() > threshold("anywhere"):
        row, at = _strongest(left)
        limits = (1 / (scan.inv_d[at] - HALF_WIDTHS[row]), 1 / (scan.inv_d[at] + HALF_WIDTHS[row]))
        findings.append(finding(limits, row, at, "other", True))
        explained |= np.abs(scan.inv_d - scan.inv_d[at]) < 4 * HALF_WIDTHS[row] + 0.003
    others = [found for found in findings if found.kind == "other"]
    findings = [f for f in findings if f.flagged or not any(map(f.overlaps, others))]
    ordered = sorted([*findings, *gaps, *lacking, *scattered], key=lambda found: -found.d_max)
    spots, gathered = find_spots(data, FALSE_ALARM_RATE)
    shift = shift if len(seen) > 1 else 0.0
    found_ice = ice or gathered or bool(scattered)
    weakest = weakest_ring(data)
    unsure = None
    if weakest > SEVERITIES["severe"] and not (found_ice or any(f.flagged for f in ordered)):
        unsure = f"{len(data.hkl):,} reflections are too few to show " + (
            f"a ring that adds under {weakest:.0%} to the mean"
            if weakest < np.inf
            else f"even a ring that adds {BIASES[-1]:.0%}"
        )
    return Verdict(
        found_ice,
        tuple(ordered),
        ice_form(seen, True),
        shift,
        spots=spots if ice or gathered else (),
        by_gmodel=data.by_gmodel,
        cannot_tell=unsure,
        weakest_ring=weakest if weakest < np.inf else None,
    )


def weakest_ring(data: Dataset) -> float:
    """Return the least bias on the strongest ring, over the mean, that is seen nine times in ten.

    Adding b to Wilson's distribution raises the mean rank score by -(1 - q) ln(1 - q) / q, where
    q = exp(-b). Noise blurs the weakest intensities, and then the rise is at most b over its sigma.
    """
    rings = [ring for ring in ice_rings() if ring.strength > STRONG]
    value, sigma = data.best_intensity()
    evidence = np.zeros(BIASES.size)
    norm = 1e-9
    for ring in rings:
        if (rows := np.flatnonzero(np.abs(data.inv_d - 1 / ring.d) < ON_THE_CREST)).size:
            noise = np.nan_to_num(np.median(sigma[rows])) / max(value[rows].mean(), 1e-30)
            q = np.exp(-BIASES * ring.strength)
            rise = np.minimum(-(1 - q) * np.log1p(-q) / q, BIASES * ring.strength / (noise + 1e-9))
            evidence = evidence + rise * np.sqrt(ring.strength * rows.size)
            norm = norm + ring.strength
    seen = EFFICIENCY * evidence / np.sqrt(norm) > threshold("in place") + special.ndtri(0.9)
    return float(BIASES[seen.argmax()]) if seen.any() else np.inf


def _is_dense(data: Dataset) -> bool:
    """Tell whether any strong ring lies among many resolutions. In a small cell none does."""
    shells = np.unique((data.inv_d / STEP).astype(int)) * STEP
    strong = strong_spacings(STRONG)
    return any(np.sum(np.abs(shells - ring) < 0.012) >= FEWEST_RESOLUTIONS for ring in strong)


def _why_not(data: Dataset, has_gaps: bool) -> str:
    first = ice_rings()[0].d
    reach = 1 / data.inv_d.max()
    if reach > first - 0.02:
        return f"the data end at {reach:.2f} Å, short of the first ice ring at {first:.2f} Å"
    return "the ice rings' shells " + ("were cut out" if has_gaps else "hold too few reflections")


def _strongest(sigmas: FloatArray) -> tuple[int, int]:
    return divmod(int(sigmas.argmax()), sigmas.shape[1])


def _best_matches(scan: Scan, rings: tuple[IceRing, ...], inv_d: FloatArray) -> list[_Match]:
    """Return the best evidence for ice at its own spacings, near them, and at shifted ones."""
    shifts, places = shifted_spacings(rings, LARGEST_SHIFT, STEP * 2)
    shifts, at = np.sort(shifts), scan.position(places[np.argsort(shifts)])
    sigmas, tested = scan.sigmas[:, at], scan.tested[:, at]  # (width, shift, ring)
    strength = np.array([ring.strength for ring in rings])
    # A wavelet cannot tell a weak ring from a strong one close by: count only the strong.
    distance = np.abs(inv_d[:, None] - inv_d)
    hidden = (distance < 2 * HALF_WIDTHS[:, None, None]) & (strength > strength[:, None])
    counted = strength * tested * ~hidden.any(axis=2)[:, None]
    cubic = [r.in_cubic for r in rings]
    joint = np.maximum(sigmas_together(sigmas, counted), sigmas_together(sigmas, counted * cubic))
    strong = sigmas[..., strength > STRONG]
    in_place = np.abs(shifts) <= IN_PLACE
    # One ring could be anything, so it takes two to show that all of them have moved.
    loose = ndimage.maximum_filter1d(strong.max(axis=0), 7, axis=0)
    supported = (loose > SUPPORTING_SIGMAS + 0.5).sum(axis=1) >= 2
    near = np.maximum(joint, strong.max(axis=2)) * in_place
    searches = near * (np.abs(shifts) < SHIFT_WORTH_REPORTING), near, joint * ~in_place * supported
    return [_Match(float(s.max()), float(shifts[_strongest(s)[1]])) for s in searches]


def _bias(inv_d: FloatArray, relative: FloatArray, centre: float, half_width: float) -> float:
    """Return how far the median on a ring exceeds that around it, over the mean intensity."""
    distance = np.abs(inv_d - centre)
    around = distance < 5 * half_width + 0.004
    peak = relative[around][distance[around] < half_width + STEP]
    return float(np.median(peak) - np.median(relative[around]))
