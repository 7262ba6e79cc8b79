import numpy as np
import pytest
from array_sweep import COLUMN, ROW, SIDE, ArrayFrames, flat_geometry, ring

from dials_gmodel.build.job import Settings, Sweep
from dials_gmodel.build.published import PolarGrid, fill_by_diffusion, filter_along_rings
from dials_gmodel.build.sweep import build_model

GEOMETRIES = [{}, {"tilt": 0.5}, {"centre": (-80.0, 20.0)}]


@pytest.mark.parametrize("placement", GEOMETRIES)
def test_polar_transform_conserves_counts_both_ways(rng, placement):
    grid = PolarGrid(flat_geometry(**placement))
    image, valid = rng.poisson(5.0, SIDE * SIDE), rng.random(SIDE * SIDE) > 0.1
    counts, area = grid.to_polar(image, valid)
    assert counts.sum() == pytest.approx(image[valid].sum(), rel=1e-9)
    assert area.sum() == pytest.approx(valid.sum(), rel=1e-9)
    back = grid.from_polar(counts / np.maximum(area, 1e-9))
    assert back[valid].sum(dtype=float) == pytest.approx(counts.sum(), rel=1e-6)


@pytest.mark.parametrize("reach", [1, 4, 100])
@pytest.mark.parametrize(("name", "function"), [("median", np.median), ("mean", np.mean)])
def test_filters_wrap_around_and_skip_holes(rng, name, function, reach):
    values, known = rng.integers(9, size=(3, 31)).astype(float), rng.random((3, 31)) > 0.3
    result = filter_along_rings(values, known, name, reach)
    for row, centre in np.argwhere(known):
        near = (centre + np.arange(-min(reach, 15), min(reach, 15) + 1)) % 31
        assert result[row, centre] == pytest.approx(function(values[row, near[known[row, near]]]))


def test_diffusion_solves_laplaces_equation():
    y, x = np.indices((20, 20)) - 10.0
    harmonic, known = x**2 - y**2, np.maximum(abs(x), abs(y)) > 4
    np.testing.assert_allclose(fill_by_diffusion(harmonic * known, known, 400), harmonic, atol=1e-3)
    assert np.abs(fill_by_diffusion(harmonic * known, known, 1) - harmonic).max() > 1


def test_pixel_statistics_match_numpy_outside_the_spots(rng):
    images = rng.poisson(9.0, (23, SIDE, SIDE))
    images[rng.random(images.shape) < 0.05] = -1
    spots = np.array([[0, 100.3, 50.8, 4, 9, 0.05, 0.02, 0.1]], np.float32)
    sweep = Sweep(ArrayFrames(images), flat_geometry(), unindexed_spots=spots)
    found = build_model(sweep, Settings(published=True)).statistics
    masked = np.ma.masked_less(images, 0)
    dx, dy = COLUMN - 100.3, ROW - 50.8
    masked[4:9, 0.05 * dx**2 + 0.04 * dx * dy + 0.1 * dy**2 <= 1] = np.ma.masked
    masked = masked.reshape(23, -1)
    np.testing.assert_array_equal(found.images, masked.count(axis=0))
    np.testing.assert_array_equal([found.minimum, found.maximum], [masked.min(0), masked.max(0)])
    np.testing.assert_allclose(found.mean(), masked.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(found.variance(), masked.var(axis=0, ddof=1), rtol=1e-5)


def test_each_setting_of_the_published_model_has_its_effect(rng):
    truth = 20 + 60 * ring(90, width=12)[0]
    images = rng.poisson(truth, (12, SIDE, SIDE))
    images[:, 200, 60] += 5000
    images[:, 100:110] = -1

    def model(**settings):
        sweep = Sweep(ArrayFrames(images), flat_geometry())
        return build_model(sweep, Settings(True, **settings)).model.frame(0)

    median = model()
    error, hole = np.abs(median / truth - 1), (images < 0).all(axis=0)
    assert error[~hole & (np.hypot(ROW - 150, COLUMN - 150) > 20)].max() < 0.1
    assert error[hole].max() < 0.2  # diffusion also spreads the ring sideways
    assert model(filter_type="mean")[200, 60] > 1.1 * median[200, 60]
    assert model(kernel_size=0)[200, 60] > 500
    assert model(image_type="min").mean() < 0.8 * median.mean()
