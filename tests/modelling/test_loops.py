"""Compiled loops against numpy and scipy."""

import numpy as np
import pytest
from array_sweep import SIDE, ArrayFrames, flat_geometry
from dials_gmodel.model.statistics import PixelStatistics, Stack
from scipy import fft, ndimage

from dials_gmodel.modelling.masks.foreground import no_spots
from dials_gmodel.modelling.masks.outliers import EDGE_DOUBT, LIFT_STEPS, coded_lift, shadow_lift
from dials_gmodel.modelling.smoothing.hartley import transform_for, transformed
from dials_gmodel.modelling.smoothing.lone_features import cut_lone_features, running_median


@pytest.mark.parametrize("shape", [(1, 2), (1, 8), (2, 10), (5, 24), (7, 100), (20, 768)])
def test_the_transform_of_a_field(shape):
    field, tables = np.random.default_rng(0).normal(size=shape).astype("f4"), transform_for(*shape)
    fourier = fft.fft(fft.dct(field, norm="ortho", axis=0), norm="ortho")
    spectrum = transformed(field, tables, tables.forward)
    np.testing.assert_allclose(spectrum, fourier.real - fourier.imag, atol=1e-5)
    np.testing.assert_allclose(transformed(spectrum, tables, tables.back), field, atol=1e-5)


def test_the_running_median_with_ties():
    values, out = np.random.default_rng(0).integers(0, 6, 90).astype("f4"), np.empty(80, "f4")
    running_median(values, 11, out)
    np.testing.assert_array_equal(out, ndimage.median_filter(values, 11)[5:-5])


def test_a_lone_feature_is_cut_down_and_texture_stays():
    information = np.full(192, 100, np.float32)
    information[40:50] = 0
    texture = np.sin(np.arange(192) * np.pi / 24) + np.random.default_rng(0).normal(0, 0.1, 192)
    score = (information * (texture + 30 * (np.arange(192) // 2 == 50))).astype(np.float32)
    cut_lone_features(score, information)
    left = np.abs(score - information * texture) / 100
    assert left[100:102].max() < 0.7
    assert np.delete(left, [100, 101]).max() < 1e-5


def test_the_lift_beside_a_shadow():
    diffuse = np.random.default_rng(0).uniform(0.9, 1, (40, 70)).astype(np.float32)
    diffuse[10:, 30:] *= np.geomspace(0.001, 0.7, 30)[:, None]
    expected = np.maximum(0.8 * ndimage.maximum_filter(diffuse, EDGE_DOUBT) / diffuse, 1).ravel()
    lift = shadow_lift(diffuse.ravel(), [diffuse.shape])
    np.testing.assert_allclose(lift, expected, rtol=1e-5)
    np.testing.assert_allclose((1 + coded_lift(lift) / LIFT_STEPS) ** 4, expected, rtol=0.07)


def test_the_released_stack_takes_any_number_of_frames():
    images = np.random.default_rng(0).integers(-1, 5, (9, SIDE, SIDE))
    statistics, chosen = PixelStatistics.empty(SIDE**2, True), sorted(list(range(9)) * 33)
    stack = Stack(flat_geometry().panels, SIDE**2, statistics)
    stack.add(ArrayFrames(images), chosen, no_spots())
    stack.record()
    np.testing.assert_array_equal(statistics.images, 33 * (images >= 0).sum(axis=0).ravel())
    np.testing.assert_array_equal(statistics.total, 33 * images.clip(0).sum(axis=0).ravel())
    np.testing.assert_array_equal(
        statistics.squares, 33 * (images.clip(0) ** 2).sum(axis=0).ravel()
    )
