import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from shoebox_maker import (
    MASK,
    MODELS,
    PEAK,
    SHAPE,
    X,
    Y,
    Z,
    backgrounds,
    draw,
    fit_glm,
    pack,
    peak_errors,
)

from dials_gmodel.fit.boxes import BACKGROUND_USED, FOREGROUND, OVERLAPPED, VALID, Outcome
from dials_gmodel.fit.huber import moment_table, moments
from dials_gmodel.fit.noise import Noise

LEVELS = [0.01, 0.1, 1, 10, 100, 1000]


def expected_psi(mean, c):
    k = np.arange(int(mean + 12 * mean**0.5 + 30))
    r = (k - mean) / mean**0.5
    psi, mass = np.clip(r, -c, c), stats.poisson.pmf(k, mean)
    return psi @ mass, (psi * r) @ mass, psi**2 @ mass - (psi @ mass) ** 2


@pytest.mark.parametrize("c", [0.7, 1.345, 3.0])
@pytest.mark.parametrize("mean", [0.003, 0.2, 1.7, 25.3, 900.0, 5000.0])
def test_moments_match_a_direct_sum(mean, c):
    table = moments(moment_table(c), mean**0.5)
    assert table == pytest.approx(expected_psi(mean, c), abs=1e-3)


@pytest.mark.parametrize("mean", [0.05, 3, 200])
def test_constant_solves_the_papers_equation(rng, mean):
    counts = draw(rng, mean, 1)
    counts[0, :, :2] *= 4
    y = counts[0][~PEAK]

    def score(mu):
        return np.clip((y - mu) / mu**0.5, -1.345, 1.345).mean() - expected_psi(mu, 1.345)[0]

    root = optimize.brentq(score, mean / 5, mean * 5)
    assert fit_glm(pack(counts)).background[0] == pytest.approx(root, rel=5e-4)


@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("mean", LEVELS)
def test_bias_is_small_beside_the_counting_noise(rng, mean, model, outliers):
    counts = draw(rng, mean, 600)
    if outliers:
        counts[:, 2, 0, 3] += 1e5
    fit = fit_glm(pack(counts), model)
    # One outlier in 1200 pixels counts as about one photon: 0.13 sigma at the lowest level.
    allowed = 0.25 if outliers and mean < 0.1 else 0.1
    assert abs(peak_errors(fit, mean).mean()) < allowed


@pytest.mark.parametrize("model", ["loglinear2d", "loglinear3d"])
def test_planes_recover_a_slope(rng, model):
    truth = 20 * np.exp(0.05 * (X - 8) - 0.03 * (Y - 8) + 0.1 * (Z - 2))
    fit = fit_glm(pack(draw(rng, truth, 100)), model)
    assert (fit.outcome == Outcome.FITTED).all()
    np.testing.assert_allclose(backgrounds(fit).mean(axis=0), truth, rtol=0.02)


def test_loglinear3d_works_on_a_single_frame(rng):
    truth = 20 * np.exp(0.05 * (X[:1] - 8))
    fit = fit_glm(
        pack(rng.poisson(truth, (50, *truth.shape)), MASK[:1]), "loglinear3d", noise=Noise()
    )
    assert (fit.outcome == Outcome.FITTED).all()
    np.testing.assert_allclose(fit.background.reshape(50, -1).mean(0), truth.ravel(), rtol=0.03)


def test_a_diverging_plane_falls_back_to_a_constant():
    counts = np.zeros((1, *SHAPE))
    counts[0, :, :, 0] = 50
    fit = fit_glm(pack(counts), "loglinear3d")
    assert fit.outcome[0] == Outcome.FELL_BACK
    np.testing.assert_array_equal(fit.background, fit_glm(pack(counts)).background)


def test_a_masked_frame_takes_the_constant_of_its_box(rng):
    fit = fit_glm(pack(draw(rng, 9, 1), np.where(Z == 1, MASK & ~VALID, MASK)), "constant2d")
    assert fit.outcome[0] == Outcome.FELL_BACK
    np.testing.assert_allclose(fit.background, 9, rtol=0.1)


def test_overlapped_pixels_are_left_out(rng):
    counts = draw(rng, 2, 50) + 500 * (X < 4)
    boxes = pack(counts, MASK | OVERLAPPED * (X < 4))
    assert abs(peak_errors(fit_glm(boxes), 2).mean()) < 0.2
    used = boxes.mask.reshape(-1, *SHAPE)[0] & BACKGROUND_USED > 0
    assert (used == (~PEAK & (X >= 4))).all()


def test_too_few_pixels_fail(rng):
    mask = np.where((X == 0) & (Y == 0), MASK, VALID | FOREGROUND)
    assert fit_glm(pack(draw(rng, 5, 1), mask)).outcome[0] == Outcome.FAILED
    assert fit_glm(pack(draw(rng, 5, 1), mask), min_pixels=5).outcome[0] == Outcome.FITTED


@pytest.mark.parametrize("model", MODELS)
def test_an_all_zero_background_is_tiny_but_not_zero(model):
    fit = fit_glm(pack(np.zeros((1, *SHAPE))), model)
    assert fit.outcome[0] == Outcome.ALL_ZERO
    assert ((fit.background > 0) & (fit.background < 1e-3)).all()


@pytest.mark.parametrize("model", ["constant3d", "loglinear3d"])
@pytest.mark.parametrize(
    ("gain", "noise", "offset"), [(3, 0, 0), (0.4, 0, 0), (1, 2, 0), (1, 2, -1)]
)
def test_gain_noise_and_pedestal_do_not_bias(rng, model, gain, noise, offset):
    counts = gain * draw(rng, 0.4, 300) + noise * rng.normal(size=(300, *SHAPE)) + offset
    counts[:, 0, 0, 0] += 5000
    fit = fit_glm(pack(counts), model)
    assert backgrounds(fit)[:, PEAK].mean() == pytest.approx(
        0.4 * gain + offset, abs=0.008 * gain + 0.004 * noise
    )


# Once an earlier test has loaded Debian's bitshuffle filter, the processor flushes subnormals to
# zero, and Hypothesis refuses to draw them. So the smallest is given by value.
PIXELS = st.floats(-1e6, 1e9, width=32, allow_subnormal=False) | st.sampled_from([1e-45, -1e-45])


@given(
    st.lists(PIXELS, min_size=1, max_size=40),
    st.sampled_from(MODELS),
    st.booleans(),
)
def test_any_pixels_give_a_finite_background(values, model, whole):
    counts = np.resize(np.round(values) if whole else values, (1, *SHAPE))
    fit = fit_glm(pack(counts), model)
    assert fit.outcome[0] != Outcome.FAILED
    assert np.isfinite(fit.background).all()
