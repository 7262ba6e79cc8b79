import numpy as np
import pytest
from shoebox_maker import (
    MASK,
    PEAK,
    SHAPE,
    X,
    Y,
    backgrounds,
    draw,
    fit_scale,
    pack,
    peak_errors,
    scaled,
    tiled,
)

from dials_gmodel.fit.boxes import OVERLAPPED, Outcome
from dials_gmodel.fit.prior import WIDTHS, learn_prior, vague_prior
from dials_gmodel.fit.published import fit_published

RING = 8 * np.exp(-0.5 * ((X - 9) / 1.3) ** 2)
COUNT = 500


def parts(level):
    return tiled(level, COUNT), tiled(level * RING, COUNT)


@pytest.mark.parametrize("level", [0.01, 0.15, 4, 300])
def test_scale_is_unbiased_at_any_count(rng, level):
    truth = level * (1.1 + 0.9 * RING)
    counts = draw(rng, truth, COUNT)
    counts[:, 0, 0, 0] += 1e4 * (level > 0.1)
    fit = fit_scale(pack(counts), *parts(level), vague_prior())
    assert abs(peak_errors(fit, truth).mean()) < 0.12


@pytest.mark.parametrize("scatter", [0.0, 0.08])
def test_shrinkage_is_learned_and_the_variance_is_honest(rng, scatter):
    truth = 4 * (1 + RING) + 4 * scatter * rng.normal(size=(COUNT, 1, 1, 1))
    counts = rng.poisson(truth)
    prior = learn_prior(scaled(pack(counts), *parts(4), vague_prior())[1])
    assert np.sqrt(prior[0] @ WIDTHS**2) == pytest.approx(scatter, abs=0.02)
    fit = fit_scale(pack(counts), *parts(4), prior)
    error = (backgrounds(fit) - truth)[:, PEAK].sum(axis=1)
    relative = np.sqrt(np.mean(error**2) / truth[0][PEAK].sum())
    assert relative < (0.4 if scatter else 0.1)
    if scatter:
        assert np.mean(error**2) == pytest.approx(np.nanmean(fit.variance), rel=0.25)


def test_a_ring_that_is_not_there_is_scaled_away(rng):
    fit = fit_scale(pack(draw(rng, 4, COUNT)), *parts(4), vague_prior())
    assert np.abs(peak_errors(fit, 4)).mean() < 0.7


@pytest.mark.parametrize("model", [0.0, 5.0, 5 * (X > 8) + 0.1])
def test_a_model_that_does_not_fit_gives_way_to_a_local_plane(rng, model):
    truth = 40 * np.exp(0.08 * (X - 8))
    fit = fit_scale(pack(draw(rng, truth, COUNT)), tiled(model, COUNT), parts(0)[1], vague_prior())
    assert (fit.outcome == Outcome.FELL_BACK).all()
    assert abs(peak_errors(fit, truth).mean()) < 0.15


def test_an_all_zero_box_under_a_bright_model_is_nearly_zero():
    fit = fit_scale(pack(np.zeros((COUNT, *SHAPE))), *parts(4), vague_prior())
    assert ((fit.background > 0) & (fit.background < 1e-3)).all()


def test_maximum_likelihood_scale_is_equation_3(rng):
    counts, model = draw(rng, 3 * (1 + RING), 4), 1 + RING
    keep = ~PEAK & (X > 2)
    fit = fit_published(pack(counts, MASK | OVERLAPPED * (X <= 2)), tiled(model, 4), robust=False)
    np.testing.assert_allclose(fit.scale, counts[:, keep].sum(1) / model[keep].sum(), rtol=1e-6)
    np.testing.assert_allclose(backgrounds(fit)[0], fit.scale[0] * model, rtol=1e-6)


def test_anscombe_tuning_constant_takes_effect(rng):
    counts = draw(rng, 20, 50)
    counts[:, :, :2, :2] += 400
    scales = [
        fit_published(pack(counts), tiled(20, 50), True, c).scale.mean() for c in (1, 3, 1000)
    ]
    assert 1 < scales[0] < scales[1] < 1.05
    assert scales[2] == pytest.approx(counts[:, ~PEAK].mean() / 20, rel=1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_an_empty_model_does_not_give_a_zero_background(rng, robust):
    fit = fit_published(pack(draw(rng, 6, 3)), tiled(0, 3), robust)
    assert (fit.outcome == Outcome.FELL_BACK).all()
    np.testing.assert_allclose(fit.background, 6, rtol=0.05)


def test_a_few_pixels_on_one_side_do_not_tilt_a_plane_over_the_peak(rng):
    """In a crowded box only two rows are free, and a spot's tail lights the inner one."""
    mask = np.where((Y > 1) & ~PEAK, MASK | OVERLAPPED, MASK)
    counts = draw(rng, 4 + 12 * (Y == 1) + 4 * (Y == 0), COUNT)
    fit = fit_scale(pack(counts, mask), *parts(0.5), vague_prior())
    assert backgrounds(fit)[:, PEAK].max() < 20
