"""The self-check, and what real beamlines do to images."""

import dataclasses

import numpy as np
import pytest
from array_sweep import COLUMN, ROW, SIDE, ArrayFrames, flat_geometry, ring
from support import SEED

from dials_gmodel.build.job import Sweep
from dials_gmodel.build.still import SetUp, build_still
from dials_gmodel.build.sweep import build_model
from dials_gmodel.calibrate.calibration import FitSettings
from dials_gmodel.calibrate.examine import examine
from dials_gmodel.ice.in_images import judge_model
from dials_gmodel.model.spots import Spots, centre_pixels, no_spots
from dials_gmodel.parallel import using_threads
from dials_gmodel.report.text import check_remarks

FRAMES = 24
TRUTH = 6 * (1 + 6 * ring(75)[0] + 4 * ring(120)[0])
RADIUS = np.hypot(ROW - 150, COLUMN - 150)


def checked(sweep):
    built = build_model(sweep)
    return dataclasses.replace(built, model=examine(built.model, sweep).model)


def sweep_of(images):
    random = np.random.default_rng(SEED + 1)
    x, y, z = random.uniform(0, SIDE, 900), random.uniform(0, SIDE, 900), np.arange(900) % FRAMES
    spots = Spots(0, x, y, z, z + 3, 0.1, 0, 0.1).table()
    return Sweep(ArrayFrames(images), flat_geometry(), spots)


@pytest.fixture(scope="module")
def steady():
    sweep = sweep_of(np.random.default_rng(SEED).poisson(TRUTH, (FRAMES, SIDE, SIDE)))
    return sweep, checked(sweep)


def test_a_good_model_passes_and_shows_its_gain(steady):
    check = steady[1].model.check
    for kind in ("on_rings", "off_rings"):
        ours = check[kind]["gmodel"]
        assert abs(ours["mean"]) < 0.2
        assert ours["scatter"] == pytest.approx(1, abs=0.12)
        assert check[kind]["added_peaks"]["recovered"] == pytest.approx(1, abs=0.04)
    assert check["on_rings"]["flat"]["scatter"] > 5
    assert not check["warnings"]
    assert not any(zone["flat_background"] for zone in check["zones"])


def test_the_modeller_never_sees_the_controls(steady):
    sweep, built = steady
    controls, images = built.model.controls, sweep.frames.images.copy()
    assert len(controls) > 400
    assert len(set(Spots.of(controls).z0)) == 8
    # On a frame that the first, rough look does not use, or the controls would be placed anew.
    on_it = controls[(Spots.of(controls).z0 <= 1) & (Spots.of(controls).z1 > 1)]
    images[1].ravel()[centre_pixels(on_it, sweep.geometry.panels)] += 3
    again = checked(dataclasses.replace(sweep, frames=ArrayFrames(images)))
    assert len(on_it) > 30
    np.testing.assert_array_equal(again.counts, built.counts)


def test_the_check_uses_the_settings_of_the_fit(steady):
    sweep, built = steady
    assert (
        examine(built.model, sweep, FitSettings(min_pixels=10**6)).model.check["off_rings"] is None
    )
    loose = examine(built.model, sweep, FitSettings(tuning_constant=9)).model.check
    assert loose["on_rings"]["flat"] != built.model.check["on_rings"]["flat"]


def test_a_spoiled_model_gives_way_to_a_flat_background(rng):
    sweep = sweep_of(rng.poisson(6 * (1 + 6 * ring(75)[0]), (FRAMES, SIDE, SIDE)))
    built = checked(sweep)
    ripple = 1 + 0.15 * (RADIUS > 100) * np.sin(ROW / 2.5)
    spoiled = dataclasses.replace(
        built.model, diffuse=built.model.diffuse * ripple.ravel().astype("f4")
    )
    check = examine(spoiled, sweep).model.check
    flat = [zone for zone in check["zones"] if zone["flat_background"]]
    assert flat
    assert not any(zone["on_rings"] for zone in flat)
    assert check["off_rings"]["gmodel"]["rms_i_over_sigma"] < 1.2
    assert any("worse than a flat background" in line for line in check_remarks(check))


def test_a_sweep_that_defeats_the_model_raises_sigmas_and_warns(rng):
    blotches = rng.uniform(0.4, 1.6, (FRAMES, SIDE // 6, SIDE // 6)).repeat(6, 1).repeat(6, 2)
    check = checked(sweep_of(rng.poisson(40 * blotches))).model.check
    assert check["off_rings"]["gmodel"]["scatter"] > 2
    assert check["off_rings"]["gmodel"]["rms_i_over_sigma"] < 1.3
    assert "Neither the model nor a flat background is sound" in check["warnings"][0]


def test_the_model_does_not_depend_on_the_threads(steady):
    with using_threads(3):
        model = checked(steady[0]).model
    np.testing.assert_array_equal(model.frame(5), steady[1].model.frame(5))
    assert model.check == steady[1].model.check


def test_a_moving_shadow_stays_out_of_the_model(rng):
    frame = np.arange(FRAMES)[:, None, None]
    lit = np.where(170 - 20 * abs(frame - 12) > COLUMN + 0.3 * ROW, 0.15, 1)
    examined = examine(*(lambda s: (checked(s).model, s))(sweep_of(rng.poisson(TRUTH * lit))))
    assert np.abs(examined.model.frame(12) / TRUTH - 1).mean() < 0.015
    assert examined.model.check["on_rings"]["gmodel"]["scatter"] < 1.2


def test_a_steep_peak_at_the_beam_is_followed(rng):
    truth = 4 + 1e4 * np.exp(-((ROW - 152) ** 2 + (COLUMN - 147) ** 2) / 18)
    model = checked(Sweep(ArrayFrames(rng.poisson(truth, (1, SIDE, SIDE))), flat_geometry())).model
    assert model.frame(0)[152, 147] == pytest.approx(truth[152, 147], rel=0.05)


@pytest.mark.parametrize("offset", [0, 200])
def test_an_unlit_border_is_no_ring(rng, offset):
    lit = (np.abs(ROW - 150) ** 6 + np.abs(COLUMN - 148) ** 6) ** (1 / 6) < 143
    images = (rng.poisson(600 - RADIUS, (3, SIDE, SIDE)) + offset) * lit
    model = checked(Sweep(ArrayFrames(images), flat_geometry())).model
    assert not judge_model(model).findings


def test_a_shadow_that_spares_the_ring_gives_it_no_texture(rng):
    arm = (np.abs(ROW - 150 - 0.3 * (COLUMN - 150)) < 5) & (COLUMN > 150)
    truth = 8 * np.where(arm, 0.1, 1) + 40 * ring(90)[0]
    (found,) = checked(sweep_of(rng.poisson(truth, (FRAMES, SIDE, SIDE)))).model.found_rings
    assert found.texture < 0.06


def test_long_spots_that_nobody_predicted_stay_out_of_a_still(rng):
    truth = np.full((SIDE, SIDE), 10.0)
    for y, x in rng.uniform(0, SIDE, (40, 2)):
        truth += 60 * np.exp(-0.5 * (((COLUMN - x) / 6) ** 2 + ((ROW - y) / 1.5) ** 2))
    frame = ArrayFrames([rng.poisson(truth)]).read(0)
    model = build_still(SetUp(flat_geometry()), frame, no_spots())[0].frame(0)
    assert model.mean() == pytest.approx(10, rel=0.005)
    assert np.quantile(model, 0.99) < 10.5


def test_without_rings_the_geometry_stays_as_declared(rng):
    truth = 20 * np.exp(-(((np.hypot(ROW - 153, COLUMN - 146) - 80) / 40) ** 2)) + 5
    model = checked(sweep_of(rng.poisson(truth, (FRAMES, SIDE, SIDE)))).model
    np.testing.assert_array_equal(model.variation.geometry.nodes, flat_geometry().nodes)
