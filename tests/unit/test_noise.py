import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats
from shoebox_maker import PEAK, SHAPE, X, backgrounds, fit_glm, fit_scale, in_photons, pack, tiled
from support import SEED

from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.fit.huber import LEAST_REACH, moment_table, moments
from dials_gmodel.fit.noise import PATCH, PATCH_PIXELS, Noise, measure_noise
from dials_gmodel.fit.prior import vague_prior

COUNT = 300


@pytest.mark.parametrize(("photons", "read"), [(0.0, 0.4), (0.3, 0.2), (4, 4), (200, 3)])
def test_moments_with_read_noise_match_an_integral(photons, read):
    mean, k = photons + read**2, np.arange(400)[:, None]
    r = (k - photons + read * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)) / mean**0.5
    limit = max(1.345, LEAST_REACH / mean**0.5)
    psi, mass = r.clip(-limit, limit), stats.poisson.pmf(k, photons)
    first, slope, second = ((mass * m).sum() / 4000 for m in (psi, psi * r, psi**2))
    found = moments(moment_table(1.345, read), mean**0.5)
    assert found == pytest.approx((first, slope, second - first**2), abs=4e-3)


@settings(max_examples=40)
@given(
    gain=st.sampled_from([0.4, 1.0, 1.0001, 1.3, 7.0, 40.0]),
    offset=st.sampled_from([-7.0, -1.5, 0.0, 100.0]),
    read=st.sampled_from([0.0, 0.1, 0.5, 4.0]),
    level=st.sampled_from([0.03, 0.4, 7.0, 600.0]),
    kind=st.sampled_from([np.int32, np.float32]),
)
def test_no_detector_biases_either_fit(gain, offset, read, level, kind):
    """Nothing is declared, so all of the description has to be measured."""
    rng = np.random.default_rng(SEED)
    photons = level * rng.uniform(0.4, 2, (COUNT, 1, 1, 1)) * np.ones(SHAPE)
    values = offset + gain * (rng.poisson(photons) + read * rng.normal(size=photons.shape))
    if kind is np.int32:  # rounded without bias
        values = np.floor(values + rng.uniform(size=values.shape))
    truth = offset + gain * photons
    sigma = np.sqrt(((values - truth) ** 2).mean(axis=(1, 2, 3)) * PEAK.sum())
    values[::7, 0, 0, 0] += 3e4
    model = truth.ravel().astype(np.float32), tiled(0, COUNT)
    for fit in (
        fit_glm(pack(values)),
        fit_scale(pack(values), *model, vague_prior(), noise=in_photons(pack(values)).noise),
    ):
        error = (backgrounds(fit) - truth)[:, PEAK].sum(axis=1) / sigma
        assert abs(error.mean()) < 0.2
        assert np.abs(error).max() < 3


@pytest.mark.parametrize("noise", [Noise(), Noise(-7.0), Noise(0.0, 3.0), Noise(100.0, 5.0, 8.0)])
def test_the_description_is_recovered(rng, noise):
    levels = rng.uniform(0.5, 12, (4000, 1)) * np.ones(PATCH_PIXELS)
    values = noise.offset + noise.gain * rng.poisson(levels)
    found = measure_noise(values + noise.read_noise * rng.normal(size=levels.shape))
    assert found.gain == pytest.approx(noise.gain, rel=0.05)
    assert found.floor == pytest.approx(noise.floor, abs=0.3 * noise.gain)
    assert found.read_noise == pytest.approx(noise.read_noise, abs=1.5 * (noise.read_noise > 0))


def test_noise_shared_by_a_phosphor_counts_in_full(rng):
    """Blurring keeps each photon's sum, so the gain of a large sum is still 2."""
    photons = rng.poisson(rng.uniform(200, 900, (3000, 1, 1)), (3000, 12, 20))
    patches = ndimage.gaussian_filter(2.0 * photons, (0, 0.6, 0.6))[:, 2:-2, 2:-2]
    assert measure_noise(patches).gain == pytest.approx(2, rel=0.2)


def test_results_are_continuous_in_the_noise(rng):
    boxes = pack(rng.poisson(0.5, (50, *SHAPE)))
    plain = fit_glm(boxes, noise=Noise()).background
    for nearly in (Noise(1e-3), Noise(-1e-3), Noise(0, 1.001), Noise(0, 1, 0.01)):
        np.testing.assert_allclose(fit_glm(boxes, noise=nearly).background, plain, rtol=5e-3)


def test_a_box_far_below_the_floor_keeps_its_negative_background(rng):
    counts = rng.poisson(5, (20, *SHAPE)) - 30
    model = tiled(5, 20), tiled(0, 20)
    for fit in (
        fit_glm(pack(counts), noise=Noise()),
        fit_scale(pack(counts), *model, vague_prior(), noise=Noise()),
    ):
        np.testing.assert_allclose(backgrounds(fit)[:, PEAK].mean(axis=1), -25, atol=0.5)


@pytest.mark.parametrize("blur", [0.1, 4.0])
def test_a_shadow_that_moves_through_a_box_is_followed(rng, blur):
    frame, y, _ = np.indices(SHAPE)
    model = 20 + 100 * np.exp(-0.5 * ((y - 7) / 1.3) ** 2)
    truth = model * (0.575 + 0.425 * np.tanh((X + 0.4 * y - 25 * frame + 39.3) / blur))
    parts = tiled(20, 1000), tiled(model - 20, 1000)
    fit = fit_scale(pack(rng.poisson(truth, (1000, *SHAPE))), *parts, vague_prior(), noise=Noise())
    error = (backgrounds(fit) - truth)[:, PEAK].sum(axis=1) / truth[PEAK].sum() ** 0.5
    assert (fit.outcome == Outcome.FELL_BACK).all()
    assert np.sqrt(np.mean(error**2)) < 1.2


def test_broad_spots_in_every_patch_are_no_gain(rng):
    y, x = np.indices(PATCH)
    at_y, at_x, height = (
        rng.uniform(-2, 10, 4000),
        rng.uniform(0, 16, 4000),
        rng.exponential(3, 4000),
    )
    arcs = np.exp(-((y - at_y[:, None, None]) ** 2) / 4 - (x - at_x[:, None, None]) ** 2 / 30)
    assert measure_noise(rng.poisson(2 + height[:, None, None] * arcs)) == Noise()
