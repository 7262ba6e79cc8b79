"""The last step of the fit, on linear fits of Poisson pixels that are worked out here."""

import numpy as np
import pytest

from dials_gmodel.fit.intensities import Measured, final_intensities, profile_bias
from dials_gmodel.fit.under_peak.likelihood import PeakFits
from dials_gmodel.fit.wilson import Wilson

COUNT, X = 12_000, np.linspace(-4, 4, 60)
INV_D = np.linspace(0.1, 0.5, COUNT)


def bell(centre=0.0, width=1.0):
    shape = np.exp(-((X - np.reshape(centre, (-1, 1))) ** 2) / (2 * width**2))
    return shape / shape.sum(axis=1, keepdims=True)


def finished(rng, true, level, spots, profile):
    excess = rng.poisson(level + true[:, None] * spots) - level
    fitted = summed = excess.sum(axis=1)
    for _ in range(3):
        weight = profile / (level + np.hypot(fitted.clip(0), 4)[:, None] * profile)
        weight /= (weight * profile).sum(axis=1, keepdims=True)
        fitted = (weight * excess).sum(axis=1)
    weighting = (weight**2 * profile).sum(axis=1)
    variance = level * (weight**2).sum(axis=1) + weighting * fitted.clip(0)
    zeros, ones, under = np.zeros(COUNT), np.ones(COUNT), np.full(COUNT, level * X.size)
    noise = np.maximum(under + fitted.clip(0) - variance, 0.05 * variance)
    fits = Measured(variance, summed, noise, under, zeros)
    mean = Wilson.learn(INV_D, fitted, variance, ones).mean(INV_D, ones)
    found = PeakFits(*[zeros] * len(PeakFits._fields))
    found = found._replace(photons=fitted, weighting=weighting, fraction=ones)
    value, variance = final_intensities(fits, found, mean, 1.0)[:2]
    factor = profile_bias((value, variance), summed, under, INV_D, ones > 0)
    return fitted, factor * value, factor**2 * variance


def test_the_sums_correct_a_profile_that_is_too_narrow(rng):
    true = rng.exponential(3000 * np.exp(-20 * INV_D**2))
    raw, value, variance = finished(rng, true, 5.0, bell(), bell(0, 0.7))
    assert raw[true < 100].sum() < 0.9 * true[true < 100].sum()
    for rows in (true < 100, (true > 100) & (true < 1000), true > 1000):
        assert value[rows].sum() == pytest.approx(true[rows].sum(), rel=0.03)
        assert np.std(((value - true) / variance**0.5)[rows]) == pytest.approx(1, abs=0.2)


def test_a_sigma_does_not_follow_its_own_noise(rng):
    true = rng.exponential(1.5, COUNT)
    _, value, variance = finished(rng, true, 0.03, bell(), bell())
    assert np.average(value, weights=1 / variance) == pytest.approx(true.mean(), rel=0.05)
    assert np.std((value - true) / variance**0.5) == pytest.approx(1, abs=0.15)


def test_a_sum_corrects_no_single_value_but_widens_its_sigma(rng):
    true, moved = rng.uniform(200, 600, COUNT), np.arange(COUNT) % 100 == 0
    raw, value, variance = finished(rng, true, 2.0, bell(2.0 * moved, 0.5), bell(0, 0.5))
    np.testing.assert_allclose(value, raw, rtol=0.02, atol=1)
    assert np.mean(raw[moved] < true[moved] / 2) > 0.9
    assert np.sum(((true - value) / variance**0.5)[moved] > 4) <= 2


@pytest.mark.parametrize("classes", [(1, 1), (1.95, 0.05), (6, 0.3, 0.3, 0.3, 0.1)])
def test_the_prior_is_flat_over_the_strong_class_of_an_uneven_crystal(rng, classes):
    true = rng.exponential(rng.choice(classes, COUNT) * 3000 * np.exp(-30 * INV_D**2))
    ones = np.ones(COUNT)
    ceiling = Wilson.learn(INV_D, rng.normal(true, 3), 9 * ones, ones).ceiling(INV_D, ones)
    assert np.mean(true > ceiling) < 0.003
    assert np.median(ceiling / (3000 * np.exp(-30 * INV_D**2))) < 12 * max(classes)
