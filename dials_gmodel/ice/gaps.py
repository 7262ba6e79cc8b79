"""Find the resolution shells that were cut out of a data set."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.verdict import Finding

STEP = 0.0005  # 1/Å
SIDE = 0.04  # 1/Å; the stretch on each side that sets the usual completeness
MOSTLY_GONE = 0.25  # of the usual completeness
LEAST_SIGMAS = 5.0


def find_gaps(data: Dataset) -> list[Finding]:
    """Return the shells that are nearly empty, with well-filled data on both sides."""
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
    expected = possible * np.minimum(before, after)
    runs, _ = ndimage.label(present <= MOSTLY_GONE * expected)
    gaps = []
    for (run,) in ndimage.find_objects(runs):
        seen, due = present[run].sum(), expected[run].sum()
        sigmas = 2 * (np.sqrt(due) - np.sqrt(seen + 1))
        # Without a cell, the lattice's own empty shells cannot be told from narrow cuts.
        wide = run.stop - run.start >= (2 if data.possible_inv_d is not None else 8)
        if sigmas > LEAST_SIGMAS and wide and run.start > 0:
            limits = 1 / (run.start * STEP), 1 / (run.stop * STEP)
            details = {"completeness": float(seen / possible[run].sum())}
            gaps.append(Finding(*limits, float(sigmas), True, "cut", details))
    return gaps
