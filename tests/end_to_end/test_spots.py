import dataclasses

import numpy as np
import pytest
from dials.array_family import flex
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support import TINY

from dials_gmodel.io.columns import column
from dials_gmodel.io.geometry import panel_shapes, ring_geometry
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.io.prediction import predict_rotation
from dials_gmodel.io.spots import timed_spots
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.io.tables import observed_spots
from dials_gmodel.model.geometry import panel_table, split_panels
from dials_gmodel.model.spots import mask_spots, widened
from dials_gmodel.simulate.bragg import Lattice
from dials_gmodel.simulate.instrument import true_experiments


def assert_predicts_like_dials(experiment, tolerance):
    expected = flex.reflection_table.from_predictions(experiment)
    panel, xyz = predict_rotation(experiment, 0.005, 0.02)
    distance, nearest = KDTree(xyz).query(column(expected, "xyzcal.px"))
    assert len(expected) > 10
    assert np.quantile(distance, 0.99) < tolerance
    assert (panel[nearest] == column(expected, "panel")).all()


def test_predictions_match_dials_on_a_multi_axis_goniometer(cysteine):
    for experiment in read_experiments(str(cysteine / "refined.expt")):
        assert_predicts_like_dials(experiment, 1e-3)


def test_predictions_follow_a_scan_varying_crystal(tiny):
    (experiment,) = read_experiments(str(tiny / "refined.expt"))
    setting = np.reshape(experiment.crystal.get_A(), (3, 3))
    turns = Rotation.from_rotvec(np.outer(np.linspace(0, 0.01, 13), [0.2, 1, 0.5])).as_matrix()
    experiment.crystal.set_A_at_scan_points([tuple((turn @ setting).ravel()) for turn in turns])
    assert_predicts_like_dials(experiment, 0.1)


def test_a_scan_of_two_turns_has_each_reflection_twice():
    counts = []
    for frames in (36, 72):
        (experiment,) = true_experiments(dataclasses.replace(TINY, frames=frames, step_deg=10))
        counts.append(len(predict_rotation(experiment, 0.0, 0.0)[0]))
    assert counts[1] == 2 * counts[0] > 0


def background_of(experiments, spots, frame):
    shapes = panel_shapes(experiments[0].detector)
    usable = np.ones(shapes[0][0] * shapes[0][1], np.uint8)
    mask_spots(usable, panel_table(shapes), spots, frame)
    return split_panels(usable, shapes)[0] > 0


def test_the_mask_covers_dials_foreground_and_little_else(insulin):
    experiments = read_experiments(str(insulin / "stock.expt"))
    table = flex.reflection_table.from_predictions_multi(experiments, padding=10)
    table.compute_bbox(experiments)
    z0, z1 = table["bbox"].parts()[4:]
    table = table.select((z0 <= 10005) & (z1 > 10005))
    table["shoebox"] = flex.shoebox(table["panel"], table["bbox"], allocate=True)
    table.compute_mask(experiments)
    foreground = np.zeros((819, 687), bool)
    for shoebox in table["shoebox"]:
        x0, x1, y0, y1 = np.add(shoebox.bbox[:4], 100)
        foreground[y0:y1, x0:x1] |= shoebox.mask.as_numpy_array()[10005 - shoebox.bbox[4]] & 4 > 0
    foreground = foreground[100:-100, 100:-100]
    background = background_of(
        experiments, widened(timed_spots(group_sweeps(experiments)[0], {}, False)[0]), 5
    )
    assert background[foreground].mean() < 0.005
    assert background[~binary_dilation(foreground, np.ones((3, 3)))].mean() > 0.97


def test_the_mask_covers_spots_near_the_axis(tiny):
    experiments = read_experiments(str(tiny / "gmodel.expt"))
    image = np.zeros(panel_shapes(experiments[0].detector)[0], np.float32)
    Lattice(TINY, true_experiments(TINY)[0]).add_to(image, 0, 1)
    spots = widened(timed_spots(group_sweeps(experiments)[0], {}, False)[0])
    leaked = image * background_of(experiments, spots, 0)
    assert leaked[285:325].sum() < 0.01 * image[285:325].sum()


def test_the_mask_covers_the_spots_of_a_table(tiny):
    experiments = read_experiments(str(tiny / "imported.expt"))
    table = flex.reflection_table.from_file(str(tiny / "strong.refl"))
    (group,) = group_sweeps(experiments)
    seen = observed_spots("strong.refl", table, experiments, [group])
    background = background_of(
        experiments, np.concatenate(timed_spots(group, {0: [seen[0]]}, False)[:2]), 4
    )
    boxes = [box for box in column(table, "bbox") if box[4] <= 4 < box[5]]
    assert len(boxes) > 100
    assert not any(background[y0:y1, x0:x1].any() for x0, x1, y0, y1, _, _ in boxes)


@pytest.mark.parametrize("pattern", ["insulin/*", "multi_panel/*"])
def test_radius_gives_the_resolution_that_dxtbx_does(imported, rng, pattern):
    experiment = read_experiments(str(imported(pattern)))[0]
    geometry = ring_geometry(experiment.detector, experiment.beam)
    for panel, radius in zip(
        experiment.detector, split_panels(geometry.polar_maps()[0], geometry.shapes), strict=True
    ):
        for y, x in rng.integers(radius.shape, size=(20, 2)).tolist():
            d = panel.get_resolution_at_pixel(experiment.beam.get_s0(), (x + 0.5, y + 0.5))
            assert geometry.inv_d_at(radius[y, x]) == pytest.approx(1 / d, abs=5e-4)
