"""The separation of a peak from its intruders, on boxes that are independent of the simulator."""

import numpy as np
import pytest
from dials.array_family import flex
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from shoebox_maker import PEAK, SHAPE, X, Y, Z, pack, tiled
from support import SEED

from dials_gmodel.calibrate.learn_shapes import learn_shapes
from dials_gmodel.calibrate.spot_samples import Samples
from dials_gmodel.fit.boxes import Fit, Predicted, sum_beside
from dials_gmodel.fit.intensities import CLIP, final_intensities, peak_estimate
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.odds import UNBOUNDED
from dials_gmodel.fit.photons import Photons
from dials_gmodel.fit.spot_shapes import PredictedPeaks, Sites, SpotShapes
from dials_gmodel.fit.under_peak import solver as gls
from dials_gmodel.fit.under_peak.likelihood import Nearby, fit_peaks
from dials_gmodel.fit.under_peak.peak import Profiles
from dials_gmodel.fit.under_peak.trial_strays import SIZES, StrayShape
from dials_gmodel.io.columns import REMOVED, column, write
from dials_gmodel.plugin.displaced import EVIDENCE, STRAYS, restore_displaced

COUNT, LEVEL = 400, 3.0
THROUGH = np.diff(special.ndtr((np.arange(6) - 2.5) / 0.6))
PEAKS = PredictedPeaks(
    *(np.full(COUNT, value) for value in (8.5, 8.5, 2.5, 0.6, 1 / 12, 0, 1 / 12))
)


def spot(dx=0.0, dy=0.0, sigma=1.0):
    image = np.exp(-((X - 8 - dx) ** 2 + (Y - 8 - dy) ** 2) / (2 * sigma**2))
    return image / image[0].sum() * THROUGH[Z]


SITES = Sites(np.full(COUNT, 0.4), np.zeros(COUNT), np.zeros(COUNT))
# On a ring that holds half of the background, one grain of 30-4,000 photons in three boxes.
RATES = ((SIZES > 30) & (SIZES < 5000)) / (8 * 3 * LEVEL / 2 * np.prod(SHAPE))
GRAIN = StrayShape(1.0, 1.4, 0.4)
# Anywhere, one spot of those sizes in twenty boxes.
SECOND_CRYSTAL = (RATES > 0) / (8 * 20 * np.prod(SHAPE))


def learned(rng, shapes, sites=SITES):
    strong = pack(rng.poisson(LEVEL + 3000 * shapes, (COUNT, *SHAPE)))
    return learn_shapes([Samples.of(strong, tiled(LEVEL, COUNT), PEAKS, sites, np.arange(COUNT))])


def nearby(predicted, ring_rates=0 * RATES, rates=0 * RATES, ceiling=UNBOUNDED, **others):
    dense = np.full(COUNT, ring_rates.any())
    each = (
        np.tile([ring_rates, rates], (COUNT, 1, 1)),
        np.zeros(COUNT),
        dense,
        dense,
        np.zeros(COUNT),
    )
    return Nearby(predicted, *each, np.full(COUNT, float(ceiling)), GRAIN, 0.0, True)._replace(
        **others
    )


def fitted(shapes, counts, neighbour=None, grainy=False, sites=SITES, **priors):
    """Return what was found, and the summed intensities. A neighbour is given by its offset."""
    level, predicted = tiled(LEVEL, COUNT), Predicted.none(COUNT)
    if neighbour:
        row = [8.5 + neighbour[0], 8.5 + neighbour[1], 0.0, SHAPE[0]]
        predicted = Predicted(np.arange(COUNT + 1), np.tile(row, (COUNT, 1)))
    profiles = Profiles(PEAKS.contiguous(), shapes.tables, shapes.expected(PEAKS, sites))
    near = nearby(predicted, RATES * grainy, **priors)
    found = fit_peaks(pack(counts), level, (level / 2, level / 2), profiles, near)
    return found, (counts - level.reshape(counts.shape))[:, PEAK].sum(axis=1)


def estimated(found, counts, level, ceiling=UNBOUNDED):
    """Return the last steps: the estimate of the sums, the measurements, and the intensities."""
    boxes = pack(counts)
    fit = Fit.blank(boxes)._replace(background=level)
    estimate, fits = peak_estimate(
        Photons.of(boxes, Noise()), fit, found, np.full(COUNT, ceiling), (1, 1)
    )
    return (
        estimate,
        fits,
        final_intensities(fits, found, np.full(COUNT, np.nan), 1.0),
    )


def separated(rng, shapes, photons, intruder=0.0, neighbour=None, grainy=False):
    """Learn from strong spots of these shapes, and fit others. Return the summed error too."""
    counts = rng.poisson(LEVEL + photons * shapes + intruder, (COUNT, *SHAPE))
    found, summed = fitted(learned(rng, shapes), counts, neighbour, grainy)
    return found, summed - photons * np.broadcast_to(shapes, counts.shape)[:, PEAK].sum(axis=1)


def grains(rng):
    """Return a `GRAIN` for one box in three."""
    y, x, z = (rng.uniform(0, size, (COUNT, 1, 1, 1)) for size in (17, 17, 5))
    shape = np.exp(-((X + 0.5 - x) ** 2 + (Y + 0.5 - y) ** 2 / 1.4**2) / 2) / (2 * np.pi * 1.4)
    shape *= special.ndtr((Z + 1 - z) / 0.4) - special.ndtr((Z - z) / 0.4)
    return shape * rng.choice(SIZES[RATES > 0], z.shape) * (rng.uniform(size=z.shape) < 1 / 3)


def test_the_solver_agrees_with_a_dense_solution(rng):
    shapes, weight, data = rng.normal(size=(5, 30)), rng.uniform(0.5, 2, 30), rng.normal(size=30)
    priors = np.array([1e6, 1, 0.1, 30, 2])
    solver = gls.start(data, weight)
    for shape, prior in zip(shapes, priors, strict=True):
        gls.add(solver, shape, np.ones(1), prior)
    covariance = np.linalg.inv(shapes * weight**2 @ shapes.T + np.diag(1 / priors))
    means = [gls.amount(solver, k) for k in range(5)]
    np.testing.assert_allclose(means, covariance @ (shapes * weight**2) @ data, rtol=1e-4)
    assert gls.posterior_variance(solver, 3, np.empty(30)) == pytest.approx(
        covariance[3, 3], rel=1e-4
    )


@pytest.mark.parametrize("photons", [0, 40, 3000])
def test_the_fitted_sigma_is_the_scatter(rng, photons):
    found, _ = separated(rng, spot(), photons)
    z = ((found.photons / found.fraction) - photons) / np.sqrt(found.variance)
    assert abs(z.mean()) < 0.3
    assert z.std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    "place", [(2, 8, 8), (0, 9, 8), (3, 6, 10), (slice(None), 7, 10), (2, 10, slice(7, 10))]
)
def test_zingers_tracks_and_hot_pixels_are_removed(rng, place):
    intruder = np.zeros(SHAPE)
    intruder[place] = 400
    found, error = separated(rng, spot(), 60, intruder)
    assert np.median(found.removed) == pytest.approx(intruder.sum(), rel=0.05)
    assert np.abs(error).mean() < 1.2 * (60 + LEVEL * PEAK.sum()) ** 0.5


@pytest.mark.parametrize("distance", [2.4, 4.2])
def test_the_tail_of_a_predicted_spot_is_removed(rng, distance):
    intruder = 3000 * spot(distance, 0.7)
    found, error = separated(rng, spot(), 100, intruder, (distance, 0.7))
    z = error / np.sqrt(100 + LEVEL * PEAK.sum() + found.removed + found.added_variance)
    assert intruder[PEAK].sum() > 1000
    assert abs(z.mean()) < 0.6
    assert z.std() < 1.3


@pytest.mark.parametrize("photons", [20, 300, 5000, 300_000])
@pytest.mark.parametrize("kind", ["split", "tailed", "mis-centred", "one pixel"])
@pytest.mark.parametrize("grainy", [False, True])
def test_real_shapes_are_not_shaved(rng, kind, photons, grainy):
    moves = rng.normal(size=(COUNT, 2))
    shapes = {
        "split": lambda: np.array(
            [0.6 * spot(sigma=0.7) + 0.4 * spot(2.6 + x / 3, y / 3, 0.7) for x, y in moves]
        ),
        "tailed": lambda: 0.8 * spot(sigma=0.8) + 0.2 * spot(1, 0, 2.5),
        "mis-centred": lambda: np.array([spot(0.8 * x, 0.8 * y) for x, y in moves]),
        "one pixel": lambda: np.array([spot(0.4 * x, 0.4 * y, 0.25) for x, y in moves]),
    }[kind]()
    found, _ = separated(rng, shapes, photons, grainy=grainy)
    noise = (photons + LEVEL * PEAK.sum()) ** 0.5
    if grainy:  # the search expects grains that are not there
        assert abs(found.net.mean()) < max(0.03 * photons, 0.3 * noise)
        harmed = np.sum(found.removed > 0.2 * photons + 3 * noise)
        assert harmed <= stats.binom.isf(0.01, COUNT, 0.01)
    else:
        assert abs(found.removed.mean()) < max(0.005 * photons, 0.05 * noise)


@pytest.mark.parametrize("photons", [0, 1000])
def test_grains_are_removed_with_honest_sigmas(rng, photons):
    ice = grains(rng)
    found, error = separated(rng, spot(), photons, ice, grainy=True)
    z = error / np.sqrt(found.variance + found.added_variance)
    assert np.abs(error).mean() < 0.6 * np.abs(error + found.removed).mean()
    assert abs(z.mean()) < 0.3
    assert 0.7 < z.std() < 1.3
    assert np.sum(np.abs(z) > 4) <= 2


@pytest.mark.parametrize("photons", [1000, 5000])
def test_the_grains_under_a_strong_peak_are_subtracted_once(rng, photons):
    """Some are seen, and the prior stands for those that the peak hides."""
    shapes = learned(rng, wide := spot(sigma=1.6))
    counts, ice = rng.poisson(LEVEL + photons * wide, (COUNT, *SHAPE)), rng.poisson(grains(rng))
    left = fitted(shapes, counts + ice, grainy=True)[1] - fitted(shapes, counts)[1]
    assert abs(left.mean()) < 0.3 * ice[:, PEAK].sum(axis=1).mean()


@pytest.mark.parametrize("theirs", [300, 1000, 3000])
def test_a_neighbour_is_fitted_whichever_is_brighter(rng, theirs):
    shapes, results = learned(rng, spot()), []
    counts = rng.poisson(LEVEL + 1000 * spot() + 0.99 * theirs * spot(4), (COUNT, *SHAPE))
    for more in (0, 0.02 * theirs * spot(4)):
        found, summed = fitted(shapes, counts + more, (4, 0))
        results.append(summed)
    sigma = np.sqrt(1000 + LEVEL * PEAK.sum() + found.removed + found.added_variance)
    assert results[0].mean() == pytest.approx(1000, rel=0.02)
    assert np.abs((results[1] - results[0]) / sigma).max() < 1


@pytest.mark.parametrize("photons", [0, 300, 5000])
def test_one_more_count_moves_no_intensity_by_a_sigma(rng, photons):
    shapes = learned(rng, spot())
    counts = rng.poisson(LEVEL + photons * spot() + grains(rng) + 300 * spot(3.5, 1))
    counts[:, 2, 6, 7] += np.arange(COUNT) // 5  # a zinger, across the limit of its detection
    before, summed = fitted(shapes, counts, (3.5, 1), grainy=True)
    sigma = np.sqrt(np.abs(summed) + LEVEL * PEAK.sum() + before.removed + before.added_variance)
    fitted_sigma = np.sqrt(before.variance + before.added_variance)
    for pixel in ((2, 6, 7), *rng.permutation(np.argwhere(PEAK))[:10]):
        counts[(slice(None), *pixel)] += 1
        after, now = fitted(shapes, counts, (3.5, 1), grainy=True)
        assert np.abs((now - summed) / sigma).max() < 1
        assert (
            np.abs(
                ((after.photons / after.fraction) - (before.photons / before.fraction))
                / fitted_sigma
            ).max()
            < 1
        )
        before, summed = after, now


@pytest.mark.parametrize("distance", [1.5, 2.5, 3.6])
def test_off_the_rings_a_spot_beside_its_place_is_not_removed(rng, distance):
    counts = rng.poisson(LEVEL + 3000 * spot(distance, 0.7), (COUNT, *SHAPE))
    assert np.abs(fitted(learned(rng, spot()), counts)[0].removed).max() < 30


def test_zingers_are_sought_only_where_spots_are_blunt(rng):
    sites = SITES._replace(inv_d=np.linspace(0.05, 0.5, COUNT), ring_angle=rng.uniform(0, 6, COUNT))
    widths, moves = np.linspace(0.15, 1.2, COUNT), rng.uniform(-0.5, 0.5, (COUNT, 2))
    shapes = np.array([spot(*move, width) for move, width in zip(moves, widths, strict=True)])
    known = learned(rng, shapes, sites)
    counts = rng.poisson(LEVEL + 2000 * shapes)
    assert np.abs(fitted(known, counts, sites=sites)[0].removed).max() < 30
    counts[:, 2, 6, 10] += 5000
    assert np.min(fitted(known, counts, sites=sites)[0].removed[widths > 0.9]) > 4500


def test_shapes_that_do_not_fit_the_spots_left_out_are_not_trusted(rng):
    assert learned(rng, spot()).spots > 0.7 * COUNT
    anywhere = np.array([spot(*move, 0.4) for move in rng.uniform(-3, 3, (COUNT, 2))])
    anywhere[np.arange(COUNT) % 4 > 0] = spot(sigma=0.4)
    assert learned(rng, anywhere).spots == 0


def test_the_wilson_prior_takes_a_grain_for_ice_and_shrinks_no_plausible_peak(rng):
    shapes = learned(rng, like_a_grain := spot())
    alike = {"grainy": True, "shape": StrayShape(1.0, 1.0, 0.6, 0.1)}
    counts = rng.poisson(LEVEL + 400 * like_a_grain, (COUNT, *SHAPE))
    flat, strong, weak = (
        fitted(shapes, counts, ceiling=c, **alike)[0] for c in (UNBOUNDED, 900, 20)
    )
    assert flat.photons.mean() == pytest.approx(400, rel=0.03)
    assert strong.photons.mean() == pytest.approx(flat.photons.mean(), rel=0.005)
    # Whatever is left of a grain that looks just like the peak, no one is told to believe it.
    level = tiled(LEVEL, COUNT)
    assert np.median(weak.photons - estimated(weak, counts, level, 20.0)[1].doubtful) < 150
    assert np.array_equal(
        estimated(strong, counts, level, 900.0)[1].doubtful,
        estimated(strong, counts, level)[1].doubtful,
    )
    beside = rng.poisson(LEVEL + 400 * spot(0.5, 0.5), (COUNT, *SHAPE))
    flat, weak = (fitted(shapes, beside, ceiling=c, **alike)[0].photons for c in (UNBOUNDED, 20))
    assert np.median(weak) < 0.7 * np.median(flat)


@pytest.mark.parametrize("photons", [100, 3000])
def test_a_spot_of_another_crystal_is_removed(rng, photons):
    counts = rng.poisson(LEVEL + photons * spot() + 1000 * spot(2.5, 1), (COUNT, *SHAPE))
    found, summed = fitted(learned(rng, spot()), counts, rates=SECOND_CRYSTAL, ceiling=6 * photons)
    for value in (found.photons, summed):
        assert np.abs(value - photons).mean() < 0.1 * np.sum(1000 * spot(2.5, 1)[PEAK])


@pytest.mark.parametrize(("moved", "least", "most"), [(2, 0, 0.5), (COUNT // 2, 0.85, 1.05)])
def test_beside_an_empty_place_a_spot_is_the_peak_if_others_moved_too(rng, moved, least, most):
    spots = np.array([spot(2.2, 0.5) if k < moved else spot() for k in range(COUNT)])
    counts = rng.poisson(LEVEL + 1000 * spots)
    found, summed = fitted(learned(rng, spot()), counts, rates=SECOND_CRYSTAL, ceiling=6000)
    table = flex.reflection_table()
    table["id"], table["xyzcal.px"] = flex.int(COUNT, 0), flex.vec3_double(COUNT, (0, 0, 0))
    under = LEVEL * PEAK.sum() + found.removed
    for name, values in zip(
        (
            "intensity.sum.value",
            "intensity.sum.variance",
            "background.sum.value",
            REMOVED,
            STRAYS,
            EVIDENCE,
        ),
        (summed, summed + under, under, found.removed, found.strays, found.displacement),
        strict=True,
    ):
        write(table, name, values)
    restore_displaced(table)
    kept = column(table, "intensity.sum.value")[:moved]
    assert least < np.median(kept) / np.sum(1000 * spots[0][PEAK]) < most


def test_with_no_strays_in_the_run_a_displaced_peak_is_kept_whole(rng):
    counts = rng.poisson(LEVEL + 1000 * spot(2, 0.5), (COUNT, *SHAPE))
    found = fitted(learned(rng, spot()), counts)[0]
    assert found.photons.mean() == pytest.approx(np.sum(1000 * spot(2, 0.5)[PEAK]), rel=0.1)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    photons=st.floats(200, 1e5),
    widths=st.tuples(st.floats(0.15, 1.5), st.floats(0.1, 0.5)),
    scatter=st.floats(0, 0.01),
    sharpness=st.floats(0.3, 5),
    ceiling=st.sampled_from([1.0, 300.0, UNBOUNDED]),
    ice=st.sampled_from([0.0, 1.0, 100.0]),
)
def test_whatever_was_learned_a_sigma_is_a_third_of_what_is_taken(
    seed, photons, widths, scatter, sharpness, ceiling, ice
):
    rng, shapes = np.random.default_rng(seed), SpotShapes.unknown()
    shapes.moments[0, [2, 4]] = widths[1] ** 2
    tables = shapes.tables._replace(scatter=shapes.tables.scatter + scatter**2)
    moves, late = rng.uniform(-2, 2, (COUNT, 2)), rng.integers(-1, 2, COUNT)
    spots = np.array([np.roll(spot(*m, widths[0]), k, 0) for m, k in zip(moves, late, strict=True)])
    counts, level = rng.poisson(LEVEL + photons * spots), tiled(LEVEL, COUNT)
    neighbour = np.column_stack([rng.uniform(3, 14, (COUNT, 2)), np.tile([0, 5], (COUNT, 1))])
    predicted = Predicted(np.arange(COUNT + 1), neighbour)
    near = nearby(
        predicted,
        ice * RATES,
        SECOND_CRYSTAL,
        ceiling,
        counted_twice=0.2,
        ring_angle=rng.uniform(0, 6, COUNT),
    )
    expected = shapes.expected(PEAKS, SITES)._replace(sharpness=np.full(COUNT, sharpness))
    profiles = Profiles(PEAKS.contiguous(), tables, expected)
    found = fit_peaks(pack(counts), level, (level / 2, level / 2), profiles, near)
    estimate, fits, peaks = estimated(found, counts, level)

    there = (counts[:, PEAK] - LEVEL).sum(axis=1)
    assert np.all(found.removed >= 0)
    assert np.all(
        there - fits.summed <= 3.001 * np.sqrt(np.abs(fits.summed) + estimate.background_variance)
    )
    # The fit may also differ from the sum by the noise of the pixels that it weights down.
    allowed = 3.001 * np.sqrt(peaks.variance) * found.fraction + CLIP * np.sqrt(fits.noise)
    assert np.all(there - peaks.value * found.fraction <= allowed)


def test_a_pixel_at_the_end_of_a_row_has_no_neighbour_in_the_next():
    image = np.random.default_rng(SEED).uniform(size=(4, 5))
    padded = np.pad(image, 1)
    beside = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    np.testing.assert_allclose([sum_beside(image.ravel(), i, 5) for i in range(20)], beside.ravel())
