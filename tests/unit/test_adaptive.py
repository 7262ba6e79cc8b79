import numpy as np
import pytest
from array_sweep import COLUMN, ROW, SIDE, ArrayFrames, flat_geometry, ring
from scipy import ndimage

from dials_gmodel.build.job import Settings, Sweep
from dials_gmodel.build.sweep import build_model
from dials_gmodel.calibrate.examine import examine
from dials_gmodel.errors import InputError

FRAMES = 40
TIME = np.linspace(0, 1, FRAMES)[:, None, None]


def build(images, centre=(150.0, 150.0), **options):
    sweep = Sweep(
        ArrayFrames(images, options.pop("included", None)), flat_geometry(centre), **options
    )
    return examine(build_model(sweep).model, sweep).model


def errors(model, truth):
    """Return the error in counting sigmas of a 7 × 7 × 5 peak at every place."""
    truth = np.broadcast_to(truth, (FRAMES, SIDE, SIDE))
    estimate = np.array([model.frame(i) for i in range(FRAMES)])
    excess, level = (ndimage.uniform_filter(a, (5, 7, 7)) for a in (estimate - truth, truth))
    return excess * np.sqrt(245 / level)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("level", "shape"),
    [
        (4.0, {}),
        (0.15, {}),
        (4.0, {"width": 1.8, "centre": (151.3, 149.1), "oval": 0.7}),
        (4.0, {"width": 7.0}),
        (4.0, {"centre": (157.0, 145.0)}),
    ],
)
def test_steady_rings_are_resolved(rng, level, shape):
    profile, azimuth = ring(90, **shape)
    truth = level * (1 + 8 * profile * (1 + 0.3 * np.sin(5 * azimuth) + 0.2 * np.cos(11 * azimuth)))
    error = errors(build(rng.poisson(truth, (FRAMES, SIDE, SIDE))), truth)
    assert rms(error[:, profile > 0.1]) < 0.35
    assert rms(error[:, profile < 0.01]) < 0.15


def test_ice_that_grows_drifts_and_moves_is_followed(rng):
    frames = []
    for time in TIME.ravel():
        profile, azimuth = ring(90, centre=(150 + 0.6 * time, 150))
        ice = (0.2 + 1.6 * time) * profile * (1 + 0.4 * np.sin(6 * azimuth + 3 * time))
        frames.append(4 * (1.2 - 0.4 * time + 8 * ice) * rng.normal(1, 0.05))
    truth = np.array(frames)
    models = [build(rng.poisson(truth)) for _ in range(4)]
    # From one draw to the next this is 0.47 ± 0.025, so the limit is three errors of the mean.
    assert rms(np.array([errors(m, truth)[:, ring(90)[0] > 0.1] for m in models])) < 0.51
    model = models[0]
    (found,) = model.found_rings
    assert found.width_pixels == pytest.approx(3, abs=0.7)
    assert found.growth == pytest.approx(6, rel=0.25)  # between the centres of the end blocks


@pytest.mark.parametrize("gap", [-8.5, -8.0, -7.5, 7.5, 8.0, 8.5])
def test_a_faint_ring_on_the_flank_of_a_strong_one_is_found(rng, gap):
    """As in the triplet of ice at 1.92 Å."""
    radius = np.hypot(ROW - 150, COLUMN - 150)
    strong, faint = (0.5 ** ((radius - at) / 2.5) ** 2 for at in (110, 110 + gap))
    model = build(rng.poisson(3 + 22 * strong + 5 * faint, (FRAMES, SIDE, SIDE)))
    due = sorted(1 / flat_geometry().inv_d_at(np.array([110, 110 + gap])))
    assert sorted(found.d for found in model.found_rings) == pytest.approx(due, rel=0.01)


def test_rings_are_modelled_with_the_beam_off_the_detector(rng):
    profile, _ = ring(190, centre=(-39.0, 100.5))
    truth = 3 + 24 * profile
    error = errors(build(rng.poisson(truth, (FRAMES, SIDE, SIDE)), (-40.0, 100.0)), truth)
    assert rms(error[:, profile > 0.1]) < 0.35


def test_a_shadow_keeps_its_edge(rng):
    arm = (np.abs(ROW - 150 - 0.3 * (COLUMN - 150)) < 5) & (COLUMN > 150)
    truth = 4 * (1 + 8 * ring(90)[0]) * np.where(arm, 0.1, 1)
    model = build(rng.poisson(truth, (FRAMES, SIDE, SIDE))).average()[0]
    beside = ndimage.binary_dilation(arm) & ~arm
    assert model[arm].sum() == pytest.approx(truth[arm].sum(), rel=0.15)
    assert model[beside].sum() == pytest.approx(truth[beside].sum(), rel=0.05)


def test_outliers_stay_out_of_the_model(rng):
    truth = 2 * (1 + 8 * ring(90)[0])
    images = rng.poisson(truth, (FRAMES, SIDE, SIDE))
    images[tuple(rng.integers(images.shape, size=(200, 3)).T)] += 20_000
    images[:, 40, 41] += 30
    for (y, x), sigma, height in (((150, 240), 1.2, 900), ((70, 200), 1.5, 300), ((250, 60), 4, 3)):
        spot = height * np.exp(-((ROW - y) ** 2 + (COLUMN - x) ** 2) / (2 * sigma**2))
        images[10:20] += rng.poisson(spot, (10, SIDE, SIDE))
    assert np.abs(errors(build(images), truth)).max() < 1.5


def test_masked_spots_do_not_bias_a_growing_ring(rng):
    truth = 4 + 60 * TIME * ring(90)[0]
    spots = np.array([[0, 240, 150, 20, 40, 1 / 25, 0, 1 / 25]], np.float32)
    model = build(rng.poisson(truth), spots=spots)
    assert np.abs(errors(model, truth)[:, 150, 240]).max() < 1.2


def test_a_spot_finders_hits_on_a_ring_do_not_cut_it_out(rng):
    truth = 4 + 32 * ring(90)[0]
    angle = np.linspace(0, 2 * np.pi, 150)
    spots = np.tile(np.float32([0, 0, 0, 0, FRAMES, 1 / 16, 0, 1 / 16]), (150, 1))
    spots[:, 1:3] = 150 + 90 * np.column_stack([np.cos(angle), np.sin(angle)])
    model = build(rng.poisson(truth, (FRAMES, SIDE, SIDE)), unindexed_spots=spots)
    assert rms(errors(model, truth)) < 0.2


def test_excluded_frames_are_never_used(rng):
    images = rng.poisson(3, (FRAMES, SIDE, SIDE))
    images[8:22] = 500
    model = build(images, included=[i for i in range(FRAMES) if not 8 <= i < 22])
    assert rms(errors(model, 3.0)) < 0.15


@pytest.mark.parametrize("value", [0, 7])
def test_constant_images_give_a_constant_model(value):
    model = build(np.full((3, SIDE, SIDE), value))
    np.testing.assert_allclose(model.frame(1), value, atol=1e-3)


def test_nothing_to_model_is_refused():
    with pytest.raises(InputError, match="No pixel"):
        build(np.full((2, SIDE, SIDE), -1))
    with pytest.raises(InputError, match="excluded"):
        build(np.ones((2, SIDE, SIDE)), included=[])


@pytest.mark.parametrize("published", [False, True])
def test_min_images_drops_rarely_seen_pixels(rng, published):
    images = rng.poisson(5, (12, SIDE, SIDE))
    images[3:, :20] = -1
    sweep = Sweep(ArrayFrames(images), flat_geometry())
    for least, used in ((3, True), (4, False)):
        built = build_model(sweep, Settings(published, min_images=least))
        assert built.exposure[: 20 * SIDE].any() == used


def test_a_ring_about_another_centre_is_not_taken_for_spots(rng):
    stray = ring(60, centre=(156.0, 147.0))[0]
    truth = 4 * (1 + 8 * ring(110)[0] + 4 * stray)
    crest = stray > 0.5
    for _ in range(4):
        model = build(rng.poisson(truth, (FRAMES, SIDE, SIDE))).average()[0]
        assert model[crest].sum() == pytest.approx(truth[crest].sum(), rel=0.03)
        assert np.mean(model[crest] < 0.5 * truth[crest]) < 0.01


def test_faint_unpredicted_spots_on_a_ring_stay_out_of_the_model(rng):
    profile = ring(90, width=7.0)[0]
    truth, spots = 4 * (1 + 4 * profile), np.zeros((SIDE, SIDE))
    for angle in np.arange(12) * np.pi / 6 + rng.uniform():
        z = COLUMN - 150 + 1j * (ROW - 150) - 90 * np.exp(1j * angle)
        spots += 35 * np.exp(-0.5 * (np.abs(z) / 1.3) ** 2)
    model = build(rng.poisson(truth + spots, (FRAMES, SIDE, SIDE))).average()[0]
    assert (model - truth)[spots > 3].sum() < 0.1 * spots.sum()


def test_a_spot_between_two_rings_is_not_taken_for_a_ridge(rng):
    """The spots are twice as high as the rings. Fainter ones do pass for a ridge."""
    truth = 4 * (1 + 8 * (ring(83)[0] + ring(97)[0]))
    places = 150 + 90 * np.exp(2j * np.pi * (np.arange(12) + rng.random()) / 12)
    spots = sum(np.exp(-(abs(COLUMN + 1j * ROW - 150j - place) ** 2) / 3) for place in places)
    model = build(rng.poisson(truth + 64 * spots, (FRAMES, SIDE, SIDE))).average()[0]
    leaked = (model - truth)[spots > 0.1].sum() / (64 * spots.sum())
    assert abs(leaked) < 0.05


def crowded_ring(rng):
    """Return spots that hide about half of ring(90) on each frame, and nothing else."""
    azimuth, first = rng.uniform(0, 2 * np.pi, 300), rng.integers(-2, FRAMES, 300)
    x, y = 150 + 90 * np.cos(azimuth), 150 + 90 * np.sin(azimuth)
    spots = np.zeros((300, 8), np.float32)
    spots[:, 1:5], spots[:, [5, 7]] = np.column_stack([x, y, first, first + 3]), 1 / 36
    return spots


def test_a_ring_crowded_with_spots_is_not_bent_out_of_shape(rng):
    profile = ring(90)[0]
    truth = 4 + 40 * profile
    model = build(rng.poisson(truth, (FRAMES, SIDE, SIDE)), spots=crowded_ring(rng))
    assert rms(errors(model, truth)[:, profile > 0.1]) < 0.35


@pytest.mark.parametrize("change", ["ice lands", "beam dips"])
def test_a_sudden_change_does_not_bias_the_pixels_under_spots(rng, change):
    """A pixel that is masked on the bright frames of a stack must not pass for a dim one."""
    profile, frame = ring(90)[0], np.arange(FRAMES)[:, None, None]
    if change == "ice lands":
        truth = 4 + 40 * profile * np.where(frame < 23, 0.05, 1)
    else:
        truth = (4 + 40 * profile) * np.where((frame >= 20) & (frame < 23), 0.1, 1)
    error = errors(build(rng.poisson(truth), spots=crowded_ring(rng)), truth)
    assert rms(error[20:28, profile > 0.1]) < 0.9  # the limit for ice that grows


def test_an_arc_that_turns_is_followed_though_it_is_no_ring(rng):
    z = (COLUMN - 150) + 1j * (ROW - 150)
    across = np.exp(-0.5 * ((np.abs(z) - 90) / 4) ** 2)
    truth = 20 * (1 + 0.3 * across * np.cos(2 * np.angle(z) - 2 * np.pi * TIME))
    model = build(rng.poisson(truth))
    assert rms(errors(model, truth)[:, across > 0.1]) < 0.7


def test_uneven_pixels_on_bright_frames_cost_nothing(rng):
    truth = 200 * (1 + 8 * ring(90)[0]) * rng.normal(1, 0.03, (SIDE, SIDE))
    model = build(rng.poisson(truth, (FRAMES, SIDE, SIDE)))
    assert rms(errors(model, truth)) < 0.5
    assert len(model.found_rings) == 1
