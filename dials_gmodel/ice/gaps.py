"""Find the resolution shells that were cut out of a data set, or partly emptied."""

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import FloatArray
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.verdict import Finding
from dials_gmodel.ice_rings import ice_rings

STEP = 0.0005  # 1/Å
SIDE = 0.04  # 1/Å; the stretch on each side that sets the usual completeness
MOSTLY_GONE = 0.25  # of the usual completeness
LEAST_SIGMAS = 5.0  # beyond the chance gaps of sparse data
THINNED = 0.72  # of the usual completeness; the gaps between modules leave more
PATCHY = 0.1  # completeness, under which a gap says nothing
EDGE_FRACTION = 0.5  # of the usual completeness; beyond where that is kept, the data are a fringe


def find_gaps(data: Dataset) -> list[Finding]:
    """Return the shells that are empty or thin, with well-filled data on both sides."""
    present = np.bincount((data.inv_d / STEP).astype(int)).astype(float)
    if data.possible_inv_d is None:
        possible = (np.arange(present.size) + 0.5) ** 2
        possible *= present.sum() / possible.sum()
    else:
        shells = (data.possible_inv_d / STEP).astype(int)
        possible = np.bincount(shells, minlength=present.size)[: present.size].astype(float)
    found, allowed = (ndimage.uniform_filter1d(a, 9, mode="constant") for a in (present, possible))
    completeness = found / np.maximum(allowed, 1)
    side = int(SIDE / STEP) | 1
    before, after = (
        ndimage.percentile_filter(completeness, 75, side, mode="constant", origin=origin)
        for origin in (side // 2, -(side // 2))
    )
    usual = np.minimum(before, after)
    expected = possible * usual
    runs, _ = ndimage.label(present <= MOSTLY_GONE * expected)
    gaps = []
    for (run,) in ndimage.find_objects(runs):
        seen = present[run].sum()
        predicted = expected[run].sum()
        sigmas = 2 * (np.sqrt(predicted) - np.sqrt(seen + 1))
        # Without a cell, the lattice's own empty shells cannot be told from narrow cuts.
        wide = run.stop - run.start >= (2 if data.possible_inv_d is not None else 8)
        if sigmas > LEAST_SIGMAS and wide and run.start > 0:
            limits = 1 / (run.start * STEP), 1 / (run.stop * STEP)
            details = {"completeness": float(seen / possible[run].sum())}
            gaps.append(Finding(*limits, float(sigmas), True, "cut", details))
    is_full = data.possible_inv_d is not None and present.sum() > PATCHY * possible.sum()
    if data.possible_inv_d is not None:
        thinned = _thinned(present, possible, usual)
        gaps += [shell for shell in thinned if not any(map(shell.overlaps, gaps))]
    # A small cell, or a few rows of the lattice, leave empty shells wherever ice may lie.
    at_ice = sum(any(gap.d_min < ring.d < gap.d_max for ring in ice_rings()) for gap in gaps)
    return gaps if is_full or 3 * at_ice >= 2 * len(gaps) else []


def _thinned(present: FloatArray, possible: FloatArray, usual: FloatArray) -> list[Finding]:
    found, expected = (
        ndimage.uniform_filter1d(a, 7, mode="constant") for a in (present, possible * usual)
    )
    runs, _ = ndimage.label(found < (1 + THINNED) / 2 * expected)
    shells = []
    for (rough,) in ndimage.find_objects(runs):
        run = _deepest(rough, THINNED * possible * usual - present)
        seen = present[run].sum()
        predicted = possible[run].sum()
        level = float(usual[run].mean())
        # Reflections go missing together, by the wedge, so the scatter is not quite binomial.
        sigmas = (level * predicted - seen) / np.sqrt(predicted * level * (1.15 - level) + 1)
        limits = 1 / (max(run.start, 1) * STEP), 1 / (run.stop * STEP)
        if seen < THINNED * level * predicted and sigmas > LEAST_SIGMAS + 1 and limits[0] < 8:
            details = {"completeness": float(seen / predicted), "completeness_nearby": level}
            shells.append(Finding(*limits, float(sigmas), True, "cut", details))
    return shells


def _deepest(run: slice, shortfall: FloatArray) -> slice:
    """Return the stretch of a run with the largest total shortfall."""
    total = np.append(0, shortfall[run].cumsum())
    stop = int((total - np.minimum.accumulate(total))[1:].argmax()) + 1
    return slice(run.start + int(total[:stop].argmin()), run.start + stop)


def resolution_limit(data: Dataset) -> float:
    """Return the 1/d at which the data end, leaving aside a fringe from a detector's corners."""
    present = np.bincount((data.inv_d / (10 * STEP)).astype(int))
    density = present / (np.arange(present.size) + 0.5) ** 2
    full = np.flatnonzero(density >= EDGE_FRACTION * np.median(density[present > 0]))
    return float(min((full[-1] + 1) * 10 * STEP, data.inv_d.max()))
