"""Our readers of miniCBF and NXmx, against dxtbx's."""

import h5py
import numpy as np
import pytest
from dxtbx import ext, flumpy
from dxtbx.model.experiment_list import ExperimentListFactory
from support import SEED

from dials_gmodel.errors import InputError
from dials_gmodel.io.images import cbf
from dials_gmodel.io.images.direct import direct_reader
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.plugin.images import read_directly
from validation.dectris import write_master
from validation.nxmx import write_nxmx


def assert_direct_and_alike(imageset, position):
    ours = direct_reader(imageset, 0).read(imageset, position)
    theirs = np.concatenate(
        [t.as_numpy_array() for t in imageset.get_raw_data(position)], axis=None
    )
    np.testing.assert_array_equal(ours, theirs)
    return ours


@pytest.mark.parametrize("rare", [0.002, 0.05, 1.0])
def test_steps_of_every_size_are_decoded_and_a_wrong_length_is_not(rare):
    random = np.random.default_rng(SEED)
    for size in (1, 127, 128, 129, 5000):
        wide = random.choice([-129, -128, 127, 128, 32767, -32768, 32768, 2**30, -(2**29)], size)
        pixels = np.where(random.uniform(size=size) < rare, wide, random.poisson(1, size))
        pixels = pixels.astype(np.int32)
        steps = np.frombuffer(ext.compress(flumpy.from_numpy(pixels[None].copy())), np.int8)
        np.testing.assert_array_equal(cbf.decode(steps, size), pixels)
        assert cbf.decode(steps, size + 1) is None
        assert cbf.decode(steps, size - 1) is None
        for cut in range(1, min(steps.size, 9)):
            assert cbf.decode(steps[:-cut], size) is None


@pytest.mark.parametrize("pattern", ["insulin/*.cbf", "ice_frames/s01f*"])
def test_real_mini_cbf_images(imported, pattern):
    assert_direct_and_alike(read_experiments(str(imported(pattern)))[0].imageset, 2)


def test_a_damaged_image_is_left_to_dxtbx_and_named(tmp_path, tiny):
    paths = [tmp_path / path.name for path in sorted((tiny / "images").iterdir())[:2]]
    for path in paths:
        path.write_bytes((tiny / "images" / path.name).read_bytes())
    (group,) = group_sweeps(ExperimentListFactory.from_filenames(list(map(str, paths))))
    frames = group.frames()
    frames.read(0)
    paths[1].write_bytes(paths[1].read_bytes()[:300])
    with pytest.raises(InputError, match=paths[1].name):
        frames.read(1)


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.uint32, np.int32])
def test_nxmx_with_marks_that_the_first_image_lacks(tmp_path, tiny_truth, kind):
    shape = tiny_truth.recipe.frames, *tiny_truth.exists.shape
    images = np.random.default_rng(SEED).integers(0, 9, shape).astype(kind)
    images[5, 7, :4] = np.iinfo(kind).max - np.arange(4)
    write_nxmx(tmp_path / "a.nxs", tiny_truth, images, ~tiny_truth.exists, kind, "data.h5")
    imageset = ExperimentListFactory.from_filenames([str(tmp_path / "a.nxs")])[0].imageset
    pixels = assert_direct_and_alike(imageset[3:8], 2)
    assert list(pixels[7 * shape[2] :][:2]) == [-1, -2]


@pytest.mark.parametrize("kind", [np.uint16, np.uint32])
@pytest.mark.parametrize("compression", ["bslz4", "lz4"])
def test_a_dectris_master_whose_last_file_is_short(tmp_path, tiny_truth, compression, kind):
    images = np.array([tiny_truth.counts(k) for k in range(tiny_truth.recipe.frames)]).astype(kind)
    images[6] = np.random.default_rng(SEED).integers(0, np.iinfo(kind).max, images[6].shape)
    write_master(tmp_path / "a_master.h5", tiny_truth, images.__getitem__, 5, compression)
    imageset = ExperimentListFactory.from_filenames([str(tmp_path / "a_master.h5")])[0].imageset
    for position in (0, 4, 5, 6, 11):
        assert_direct_and_alike(imageset, position)
    assert_direct_and_alike(imageset[3:12], 7)


def test_several_panels_of_nxmx_and_of_mini_cbf(tmp_path, tiny_truth, imported):
    images = np.array([tiny_truth.counts(k) for k in range(tiny_truth.recipe.frames)])
    write_nxmx(tmp_path / "a.nxs", tiny_truth, images, ~tiny_truth.exists, panels=3)
    for experiments in (
        ExperimentListFactory.from_filenames([str(tmp_path / "a.nxs")]),
        read_experiments(str(imported("insulin/*.cbf", "multi_panel=True"))),
    ):
        assert len(experiments[0].detector) == 3
        assert_direct_and_alike(experiments[0].imageset, 4)


def test_nxmx_of_which_dxtbx_takes_a_part_is_left_to_it(tmp_path, tiny_truth):
    rows, columns = tiny_truth.exists.shape
    images = np.random.default_rng(SEED).integers(
        0, 9, (tiny_truth.recipe.frames, rows + 2, columns)
    )
    write_nxmx(tmp_path / "a.nxs", tiny_truth, images, np.zeros(images.shape[1:], bool))
    with h5py.File(tmp_path / "a.nxs", "r+") as file:
        file["entry/instrument/detector/module/data_origin"][0] = 2
        file["entry/instrument/detector/module/data_size"][0] = rows
    (group,) = group_sweeps(ExperimentListFactory.from_filenames([str(tmp_path / "a.nxs")]))
    np.testing.assert_array_equal(group.frames().read(1).values, images[1, 2:].ravel())


def assert_lent_and_alike(imageset, monkeypatch):
    def as_dials_reads():
        part = imageset[3:8]
        return [t.as_numpy_array() for t in (*part.get_corrected_data(2), *part.get_mask(2))]

    theirs, read = as_dials_reads(), type(imageset.reader()).read
    with read_directly(imageset):
        monkeypatch.setattr(imageset.get_format_class(), "get_raw_data", None)
        np.testing.assert_equal(as_dials_reads(), theirs)
    assert type(imageset.reader()).read is read


@pytest.mark.parametrize("panels", [1, 3])
def test_dials_gets_the_same_nxmx_from_the_lent_reader(tmp_path, tiny_truth, monkeypatch, panels):
    images = np.array([tiny_truth.counts(k) for k in range(tiny_truth.recipe.frames)])
    images[6, 7, :4] = 65535 - np.arange(4)
    write_nxmx(tmp_path / "a.nxs", tiny_truth, images, ~tiny_truth.exists, panels=panels)
    imageset = ExperimentListFactory.from_filenames([str(tmp_path / "a.nxs")])[0].imageset
    assert_lent_and_alike(imageset[1:11], monkeypatch)


def test_dials_gets_the_same_mini_cbf_from_the_lent_reader(tiny, monkeypatch):
    assert_lent_and_alike(read_experiments(str(tiny / "refined.expt"))[0].imageset, monkeypatch)
