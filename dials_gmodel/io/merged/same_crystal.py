"""Tell whether two sets of intensities are processings of one crystal."""

import numpy as np

from dials_gmodel.ice.dataset import Dataset, normalised
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.io.merged.symmetry import Symmetry, lattice_keys

LENGTH_TOLERANCE, ANGLE_TOLERANCE_DEG = 0.02, 2.0  # two processings refine nearly the same cell
# Of the inner reflections. Two processings pass 0.9, and unrelated crystals stay under 0.1.
LEAST_CORRELATION, FEWEST, MOST_USED = 0.4, 100, 20_000


def same_crystal(first: Dataset, second: Dataset) -> bool:
    """Compare the reduced cells, and then the intensities beside the rings.

    Isomorphous crystals of one protein cannot be told apart in this way.
    """
    if first.cell is None or second.cell is None:
        return True  # nothing speaks against it
    crystals = [Symmetry(data.hall_symbol).crystal(data.cell or ()) for data in (first, second)]
    ours, theirs = (crystal.niggli_cell().unit_cell() for crystal in crystals)
    if not ours.similarity_transformations(theirs, LENGTH_TOLERANCE, ANGLE_TOLERANCE_DEG):
        return False
    if not crystals[0].unit_cell().is_similar_to(crystals[1].unit_cell(), 0.01, 1.0):
        return True  # in another setting
    reach = min(np.sort(d.inv_d)[:MOST_USED][-1] for d in (first, second))
    means = []
    for data in (first, second):
        rows = (data.inv_d <= reach) & ~in_ice_ranges(data.inv_d)
        keys, mates = np.unique(lattice_keys(crystals[0], data.hkl[rows]), return_inverse=True)
        means.append(
            (keys, np.bincount(mates, normalised(data)[rows].clip(0, 9)) / np.bincount(mates))
        )
    _, a, b = np.intersect1d(means[0][0], means[1][0], return_indices=True)
    return a.size < FEWEST or np.corrcoef(means[0][1][a], means[1][1][b])[0, 1] > LEAST_CORRELATION
