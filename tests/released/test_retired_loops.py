"""Compiled loops that only earlier releases use, by their old names."""

import numpy as np
from array_sweep import SIDE, ArrayFrames, flat_geometry
from dials_gmodel.model.statistics import PixelStatistics, Stack
from scipy import ndimage
from support import SEED

from dials_gmodel.modelling.masks.foreground import no_spots
from dials_gmodel.modelling.masks.outliers import EDGE_DOUBT, LIFT_STEPS, coded_lift, shadow_lift


def test_the_lift_beside_a_shadow():
    diffuse = np.random.default_rng(SEED).uniform(0.9, 1, (40, 70)).astype(np.float32)
    diffuse[10:, 30:] *= np.geomspace(0.001, 0.7, 30)[:, None]
    expected = np.maximum(0.8 * ndimage.maximum_filter(diffuse, EDGE_DOUBT) / diffuse, 1).ravel()
    lift = shadow_lift(diffuse.ravel(), [diffuse.shape])
    np.testing.assert_allclose(lift, expected, rtol=1e-5)
    np.testing.assert_allclose((1 + coded_lift(lift) / LIFT_STEPS) ** 4, expected, rtol=0.07)


def test_the_released_stack_takes_any_number_of_frames():
    images = np.random.default_rng(SEED).integers(-1, 5, (9, SIDE, SIDE))
    statistics, chosen = PixelStatistics.empty(SIDE**2, True), sorted(list(range(9)) * 33)
    stack = Stack(flat_geometry().panels, SIDE**2, statistics)
    stack.add(ArrayFrames(images), chosen, no_spots())
    stack.record()
    np.testing.assert_array_equal(statistics.images, 33 * (images >= 0).sum(axis=0).ravel())
    np.testing.assert_array_equal(statistics.total, 33 * images.clip(0).sum(axis=0).ravel())
    np.testing.assert_array_equal(
        statistics.squares, 33 * (images.clip(0) ** 2).sum(axis=0).ravel()
    )
