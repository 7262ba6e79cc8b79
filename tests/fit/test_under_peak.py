"""The separation of a peak from its intruders, on boxes that are independent of the simulator."""

import numpy as np
import pytest
from dials_gmodel.fit.under_peak.separate import Surroundings, separate
from scipy import special
from shoebox_maker import PEAK, SHAPE, X, Y, Z, pack, tiled

from dials_gmodel.fit.profile import Peaks, StrongSpot, learn_profile
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.grains import Grains

COUNT, LEVEL = 400, 3.0
THROUGH = np.diff(special.ndtr((np.arange(6) - 2.5) / 0.6))
PEAKS = Peaks(*(np.full(COUNT, value) for value in (8.5, 8.5, 2.5, 0.6, 1 / 12, 0, 1 / 12)))


def spot(dx=0.0, dy=0.0, sigma=1.0):
    image = np.exp(-((X - 8 - dx) ** 2 + (Y - 8 - dy) ** 2) / (2 * sigma**2))
    return image / image[0].sum() * THROUGH[Z]


def separated(rng, shapes, photons, intruder=0.0, predicted=False):
    """Learn the profile from strong spots of these shapes. Return the summed error too."""
    strong = pack(rng.poisson(LEVEL + 3000 * shapes, (COUNT, *SHAPE)))
    flat = tiled(LEVEL, COUNT)
    profile = learn_profile([StrongSpot.of(strong, flat, PEAKS, k) for k in range(COUNT)])
    counts = rng.poisson(LEVEL + photons * shapes + intruder, (COUNT, *SHAPE))
    marks = tiled(predicted * (intruder > 0.3 * np.max(intruder)), COUNT).astype(np.uint8)
    near = Surroundings(0 * flat, marks, np.full(COUNT, -1), np.zeros(COUNT))
    found = separate(pack(counts), flat, PEAKS, profile, near, Grains.none())
    true = photons * np.broadcast_to(shapes, counts.shape)[:, PEAK].sum(axis=1)
    return found, (counts - flat.reshape(counts.shape))[:, PEAK].sum(axis=1) - true


def test_the_solver_agrees_with_a_dense_solution(rng):
    shapes, weight, data = rng.normal(size=(5, 30)), rng.uniform(0.5, 2, 30), rng.normal(size=30)
    priors = np.array([1e6, 1, 0.1, 30, 2])
    solver = gls.start(data, weight)
    for shape, prior in zip(shapes, priors, strict=True):
        gls.add(solver, shape, np.ones(1), prior)
    covariance = np.linalg.inv(shapes * weight**2 @ shapes.T + np.diag(1 / priors))
    means = [gls.amount(solver, k) for k in range(5)]
    np.testing.assert_allclose(means, covariance @ (shapes * weight**2) @ data, rtol=1e-4)
    assert gls.doubt(solver, 3, np.empty(30)) == pytest.approx(covariance[3, 3], rel=1e-4)


@pytest.mark.parametrize("photons", [0, 40, 3000])
def test_the_fitted_sigma_is_the_scatter(rng, photons):
    found, _ = separated(rng, spot(), photons)
    z = (found.fitted - photons) / np.sqrt(found.fitted_variance)
    assert abs(z.mean()) < 0.3
    assert z.std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("place", [(2, 8, 8), (0, 9, 8), (3, 6, 10), (slice(None), 7, 10)])
def test_zingers_and_hot_pixels_are_removed(rng, place):
    intruder = np.zeros(SHAPE)
    intruder[place] = 400
    found, error = separated(rng, spot(), 60, intruder)
    assert np.median(found.removed) == pytest.approx(intruder.sum(), rel=0.05)
    assert np.abs(error).mean() < 1.2 * (60 + LEVEL * PEAK.sum()) ** 0.5


@pytest.mark.parametrize(("distance", "predicted"), [(2.4, True), (4.2, True), (3.6, False)])
def test_the_tail_of_another_spot_is_removed(rng, distance, predicted):
    intruder = 3000 * spot(distance, 0.7)
    found, error = separated(rng, spot(), 100, intruder, predicted)
    z = error / np.sqrt(100 + LEVEL * PEAK.sum() + found.doubt)
    assert intruder[PEAK].sum() > 1000
    assert abs(z.mean()) < 0.6
    assert z.std() < 1.3


@pytest.mark.parametrize("photons", [20, 300, 5000, 300_000])
@pytest.mark.parametrize("kind", ["split", "tailed", "mis-centred", "one pixel"])
def test_real_shapes_are_not_shaved(rng, kind, photons):
    moves = rng.normal(size=(COUNT, 2))
    shapes = {
        "split": lambda: np.array(
            [0.6 * spot(sigma=0.7) + 0.4 * spot(2.6 + x / 3, y / 3, 0.7) for x, y in moves]
        ),
        "tailed": lambda: 0.8 * spot(sigma=0.8) + 0.2 * spot(1, 0, 2.5),
        "mis-centred": lambda: np.array([spot(0.8 * x, 0.8 * y) for x, y in moves]),
        "one pixel": lambda: np.array([spot(0.4 * x, 0.4 * y, 0.25) for x, y in moves]),
    }[kind]()
    found, _ = separated(rng, shapes, photons)
    noise = (photons + LEVEL * PEAK.sum()) ** 0.5
    assert abs(found.removed.mean()) < max(0.005 * photons, 0.05 * noise)
