"""Features that one sector alone has, and the running median that finds them."""

import numpy as np
from scipy import ndimage
from support import SEED

from dials_gmodel.modelling.smoothing.lone_features import cut_lone_features, running_median


def test_the_running_median_with_ties():
    values, out = np.random.default_rng(SEED).integers(0, 6, 90).astype("f4"), np.empty(80, "f4")
    running_median(values, 11, out)
    np.testing.assert_array_equal(out, ndimage.median_filter(values, 11)[5:-5])


def test_a_lone_feature_is_cut_down_and_texture_stays():
    information = np.full(192, 100, np.float32)
    information[40:50] = 0
    texture = np.sin(np.arange(192) * np.pi / 24) + np.random.default_rng(SEED).normal(0, 0.1, 192)
    score = (information * (texture + 30 * (np.arange(192) // 2 == 50))).astype(np.float32)
    cut_lone_features(score, information)
    left = np.abs(score - information * texture) / 100
    assert left[100:102].max() < 0.7
    assert np.delete(left, [100, 101]).max() < 1e-5
