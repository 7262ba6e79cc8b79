import dataclasses
import multiprocessing

import numpy as np
import pytest

from dials_gmodel.errors import InputError
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.io.model_file import load_models
from dials_gmodel.io.origin import match_model
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.parallel import each, using_threads
from validation.real_images import redeclare, rewrite_images


def assert_reads_like_dials(experiments, index=0):
    frame = group_sweeps(experiments)[0].frames().read(index)
    valid = (frame.usable > 0) & (frame.values >= frame.lowest) & (frame.values <= frame.highest)
    imageset = experiments[0].imageset
    for ours, tiles in (
        (valid, imageset.get_mask(index)),
        (frame.values, imageset.get_corrected_data(index)),
    ):
        np.testing.assert_array_equal(
            ours, np.concatenate([t.as_numpy_array() for t in tiles], axis=None)
        )
    return valid


def test_the_ends_of_the_trusted_range_are_treated_as_dials_does(work):
    low, high = read_experiments(str(work / "refined.expt"))[0].detector[0].get_trusted_range()

    def with_extremes(frame, counts):
        counts[5, :6] = low - 1, low, low + 1, high - 1, high, high + 1
        return counts

    rewrite_images(work / "refined.expt", work, with_extremes)
    valid = assert_reads_like_dials(read_experiments(str(work / "refined.expt")))
    assert not valid[5 * 487 + 5]


def test_a_gain_and_a_pedestal_are_applied_as_dials_does(work):
    redeclare(work / "refined.expt", gain=2.7, pedestal=3.0)
    (experiment,) = experiments = read_experiments(str(work / "refined.expt"))
    frames = group_sweeps(experiments)[0].frames()
    for index in (0, 7, 7):
        frame, valid = frames.read(index), experiment.imageset.get_mask(index)[0].as_numpy_array()
        np.testing.assert_array_equal(frame.valid(), valid.ravel())
        theirs = experiment.imageset.get_corrected_data(index)[0].as_numpy_array()[valid]
        np.testing.assert_allclose(frame.values[frame.valid()], theirs, rtol=1e-6)
    assert frames._last.corrections is not None


def test_other_formats_are_read_in_processes_that_end_with_the_work(imported):
    frames = group_sweeps(read_experiments(str(imported("l_cysteine/*_01_0000[1-4]*"))))[0].frames()
    alone, before = [frames.read(index) for index in range(4)], multiprocessing.active_children()
    with frames.read_by(2), using_threads(2):
        assert len(multiprocessing.active_children()) == len(before) + 2
        for ours, theirs in zip(each(frames.read, range(4)), alone, strict=True):
            np.testing.assert_array_equal(ours.values, theirs.values)
            np.testing.assert_array_equal(ours.valid(), theirs.valid())
    assert multiprocessing.active_children() == before


def test_a_goniometer_shadow_is_masked(imported):
    plain, shadowed = (
        assert_reads_like_dials(
            read_experiments(str(imported("ice_frames/DLS*", f"dynamic_shadowing={on}")))
        )
        for on in (False, True)
    )
    assert (plain & ~shadowed).sum() > 10_000


def test_moved_images_still_match_their_model(work, tiny):
    rewrite_images(work / "refined.expt", work, lambda frame, counts: counts)
    (group,) = group_sweeps(read_experiments(str(work / "refined.expt")))
    index, frames = match_model("m", load_models(tiny / "background.pickle"), group)
    assert (index, list(frames)) == (0, list(range(12)))


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("oscillation_deg", [90.0, 1.0], "from 90°"),
        ("oscillation_deg", [0.0, 0.5], "steps of 0.5°"),
        ("wavelength", 1.54, "wavelength"),
        ("corner_directions", [[[0, 0, 1], [0, 0, 1]]], "detector position"),
        ("gain_and_pedestal", [[2, 0]], "gain"),
        ("images", [[f"other_{i}.cbf", 0] for i in range(12)], "lacks image 1"),
        ("shapes", ((1043, 981),), "981 × 1043 pixels, but these images have a panel of 487 × 619"),
    ],
)
def test_a_model_of_something_else_is_refused(tiny, key, value, cause):
    (model,) = load_models(tiny / "background.pickle")
    change = {key: value} if key == "shapes" else {"origin": model.origin | {key: value}}
    (group,) = group_sweeps(read_experiments(str(tiny / "refined.expt")))
    with pytest.raises(InputError, match=cause):
        match_model("m", [dataclasses.replace(model, **change)], group)
