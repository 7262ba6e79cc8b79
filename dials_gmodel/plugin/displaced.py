"""Give back what was taken for a stray, where the peaks around are displaced too."""

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.fit.intensities import LEAST_SIGMA, doubt_of_kept
from dials_gmodel.fit.under_peak.strays import DISPLACED
from dials_gmodel.io.columns import FRACTION, REMOVED, column, intensities
from dials_gmodel.io.dials_types import Table

# They last only from the fit to here: the strays' counts, and `displacement_odds`.
STRAYS, EVIDENCE = "background.strays", "background.displacement"
WITNESS_SIGMAS = 12.0  # in a weaker peak, the search could not see a half that had moved
PRIOR_PEAKS = 10  # that are taken to be in place, on each image


def restore_displaced(table: Table) -> None:
    """Weigh each removal again, by the fraction of displaced peaks on its image or in its run."""
    if STRAYS not in table:
        return
    strays, evidence = (np.nan_to_num(column(table, name)) for name in (STRAYS, EVIDENCE))
    del table[STRAYS], table[EVIDENCE]
    summed = column(table, "intensity.sum.value")
    ids = column(table, "id")
    noise = np.sqrt(np.abs(column(table, "background.sum.value") - column(table, REMOVED)) + 1)
    strong = summed + strays > WITNESS_SIGMAS * noise
    frames = np.floor(column(table, "xyzcal.px")[:, 2]).astype(int)
    image = np.unique(ids * 2**24 + frames, return_inverse=True)[1]
    prior = np.maximum(*(_fraction(group, evidence, strong) for group in (image, 0 * image)))
    # The fit has kept 1 / (1 + DISPLACED × evidence) of them as strays already.
    back = strays * np.clip(
        1 - (1 + DISPLACED * evidence) / (1 + prior / (1 - prior) * evidence), 0, 1
    )
    summed += back
    for name in (REMOVED, "background.sum.value"):
        column(table, name)[:] -= back
    doubtful = column(table, REMOVED) + doubt_of_kept(back, summed)
    now = np.abs(summed) + noise**2 + (LEAST_SIGMA * doubtful) ** 2 + back * (strays - back)
    fraction = column(table, FRACTION, 0)
    given = back / strays.clip(1e-9)
    for kind, units in (("sum", 1), ("prf", 1 / fraction.clip(1e-9)))[: 1 + (FRACTION in table)]:
        value, variance = intensities(table, kind)
        if kind == "prf":  # no profile holds for a displaced peak: all that is left is its own
            value += ((back + given * (summed - back)) * units - given * value) * (fraction > 0)
        variance -= given * np.maximum(variance - now * units**2, 0)


def _fraction(group: IntArray, evidence: FloatArray, strong: FloatArray) -> FloatArray:
    """Return the likeliest fraction of displaced peaks in each row's group."""
    count = np.bincount(group, strong) + PRIOR_PEAKS
    fraction = np.full(group.max(initial=0) + 1, 0.1)
    own = group[strong & (evidence > 0)]
    likelihood = evidence[strong & (evidence > 0)]
    for _ in range(20):  # expectation and maximisation
        odds = fraction[own] / (1 - fraction[own]) * likelihood
        fraction = np.bincount(own, odds / (1 + odds), count.size) / count
    return fraction[group]
