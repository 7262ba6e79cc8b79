"""Decide how many of the spots that a spot finder found are ice.

A crystal, or several, spreads its spots smoothly over resolution. Ice heaps them on its rings.
"""

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import BoolArray, FloatArray, nearest
from dials_gmodel.ice.verdict import Finding, Verdict, ice_form
from dials_gmodel.ice_rings import ice_rings, shifted_spacings, sigmas_together

STEP, BLUR = 0.0005, 0.012  # 1/Å: the bins, and the sigma over which the crystal's spots are spread
CREST, WIDEST = 0.002, 0.012  # 1/Å to each side: where a ring is tested, and how far it may reach
LARGEST_SHIFT = 0.02  # before indexing, the distance may be that far out
FEWEST_SPOTS, FAINTEST_RING = 50, 0.03
# The sigmas of all rings together that prove ice, with two of them over the next; and of one alone.
TOGETHER_SIGMAS, RING_SIGMAS, ALONE_SIGMAS = 5.0, 3.0, 10.0
HEAPED = 1.4  # over the crystal's spots, as far as a range reaches


def judge_spots(inv_d: FloatArray, margin: float) -> Verdict:
    """Find the rings that hold spots. Their ranges get a `margin` in 1/Å, for a spot's own size."""
    rings = [
        r for r in ice_rings() if r.strength > FAINTEST_RING and 1 / r.d < inv_d.max(initial=0)
    ]
    if inv_d.size < FEWEST_SPOTS or not rings:
        reason = (
            f"{inv_d.size} spots are too few" if rings else "no spot reaches the first ice ring"
        )
        return Verdict(False, (), cannot_tell=reason)
    counts = np.bincount((inv_d / STEP).astype(int), minlength=int(inv_d.max() / STEP) + 99) * 1.0
    middles = (np.arange(counts.size) + 0.5) * STEP
    spacings = np.array([1 / r.d for r in rings])

    def tested(crests: FloatArray) -> FloatArray:
        free = nearest(middles, crests)[1] > 2.5 * CREST
        window = np.ones(2 * round(CREST / STEP) + 1)
        seen, expected = (np.convolve(a, window, "same") for a in (counts, _spread(counts, free)))
        sigmas = 2 * (np.sqrt(seen + 0.4) - np.sqrt(expected + 0.4))
        # In a small cell spots share few resolutions, which the shells between the rings show.
        usual = np.sqrt(
            np.average(sigmas**2, weights=free * (middles > spacings[0] / 2) * expected + 1e-12)
        )
        return sigmas[(crests / STEP).astype(int)] / max(usual, 1)

    shifts, places = shifted_spacings(rings, LARGEST_SHIFT, 0.001)
    trials = np.array([tested(crests) for crests in places])
    joint = sigmas_together(trials, np.array([ring.strength for ring in rings]))
    shift, crests, sigmas = (trial[joint.argmax()] for trial in (shifts, places, trials))
    holding = sigmas > RING_SIGMAS
    together = joint.max() > TOGETHER_SIGMAS and holding.sum() > 1
    if not (together or sigmas.max() > ALONE_SIGMAS):
        return Verdict(False, (), ice_share=0.0)

    which, away = nearest(middles, crests)
    ranges = away < 2.5 * CREST
    for _ in range(3):
        expected = _spread(counts, ~ndimage.binary_dilation(ranges, iterations=2))
        gain = counts - HEAPED * expected - 0.02
        ranges = np.zeros(counts.size, bool)
        for ring in np.flatnonzero(sigmas > 1):
            own = np.flatnonzero((which == ring) & (away < WIDEST))
            for side in np.split(own, [away[own].argmin()]):
                side = side[np.argsort(away[side])]
                ranges[side[: np.argmax(np.cumsum([0, *gain[side]]))]] = True
    excess = (counts - expected) * ranges
    findings = []
    for ring in np.flatnonzero(holding):
        if (spots := excess[own := np.flatnonzero(ranges & (which == ring))].sum()) > 0:
            inner, outer = middles[own[[0, -1]]] + np.array([-1, 1]) * (margin + STEP / 2)
            details = {"d": float(1 / crests[ring]), "spots": float(spots)}
            findings.append(Finding(1 / inner, 1 / outer, sigmas[ring], True, "ice", details))
    form = ice_form([(rings[k], sigmas[k]) for k in np.flatnonzero(holding)], True)
    fraction = max(float(excess.sum() / inv_d.size), 0.0)
    return Verdict(
        bool(findings), tuple(findings), form, shift * (len(findings) > 1), ice_share=fraction
    )


def _spread(counts: FloatArray, free: BoolArray) -> FloatArray:
    """Return the spots that the crystal has in each bin, from the bins that are `free` of ice."""
    total, bins = (
        ndimage.gaussian_filter1d(a * free, BLUR / STEP, truncate=8) for a in (counts, 1.0)
    )
    return total / (bins + 1e-30)
