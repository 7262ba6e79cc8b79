import numpy as np
import pytest
from cctbx import miller

from dials_gmodel.io.merged.symmetry import MOST_LISTED, Symmetry, group_named


@pytest.mark.parametrize(
    ("group", "cell"),
    [("C2", (200, 150, 170, 90, 105, 90)), ("R3:H", (200, 200, 300, 90, 90, 120))],
)
def test_the_possible_reflections_of_a_large_cell_are_counted_right(group, cell):
    symmetry, edges = Symmetry(group_named(group)), np.arange(0.1, 0.501, 0.02)
    listed = (
        1 / miller.build_set(symmetry.crystal(cell), False, 2).d_spacings().data().as_numpy_array()
    )
    assert listed.size > 2 * MOST_LISTED
    ours, theirs = (np.histogram(a, edges)[0] for a in (symmetry.possible(cell, 0.5), listed))
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
