"""data/bitshuffle.h5 holds `images` of each kind, written by the bitshuffle library."""

import shutil

import h5py
import numpy as np
import pytest
from support import ROOT, SEED

from dials_gmodel.io.images import bitshuffle, nxmx

SHAPE, KINDS = (29, 151), ("u1", "u2", "u4", "i4")
FILE = ROOT / "tests/data/bitshuffle.h5"


def images(kind):
    z, y, x = np.indices((4, *SHAPE), np.uint64)
    mixed = (x * y + 7 * x + z + 1) ** 3 * 2654435761 >> 9
    values = np.where((y == 5) & (x < 20), mixed, (mixed % 23 == 0) + (y > 25) * (x % 3))
    return np.where(x % 70 > 66, np.iinfo(kind).max, values).astype(kind)


def chunk_of(kind, index):
    with h5py.File(FILE) as file:
        return file[kind].id.read_direct_chunk((index, 0, 0))[1]


@pytest.mark.parametrize("kind", KINDS)
def test_every_width(kind):
    for index, image in enumerate(images(kind)):
        pixels = bitshuffle.unpack(chunk_of(kind, index), image.size, image.itemsize)
        np.testing.assert_array_equal(pixels, image.ravel().astype(np.int32))


def test_a_chunk_cut_short_is_refused_and_a_garbled_one_does_no_harm():
    chunk, size, random = chunk_of("u2", 0), SHAPE[0] * SHAPE[1], np.random.default_rng(SEED)
    assert all(bitshuffle.unpack(chunk[:end], size, 2) is None for end in range(len(chunk)))
    refused = 0
    for _ in range(2000):
        garbled = np.frombuffer(chunk, np.uint8).copy()
        garbled[random.integers(len(chunk), size=6)] = random.choice([0, 15, 240, 255], 6)
        refused += bitshuffle.unpack(garbled.tobytes(), size, 2) is None
    assert refused > 1000


@pytest.mark.parametrize("through_link", [False, True])
def test_a_virtual_data_set_is_followed(tmp_path, through_link):
    shutil.copy(FILE, tmp_path / "data.h5")
    where = (".", "link") if through_link else ("data.h5", "u2")
    source = h5py.VirtualSource(*where, shape=(4, *SHAPE))
    layout = h5py.VirtualLayout((7, *SHAPE), "u2")
    layout[:1], layout[1:3], layout[3:] = source[3:], source[1:3], source
    with h5py.File(tmp_path / "master.nxs", "w") as file:
        file["link"] = h5py.ExternalLink("data.h5", "u2")
        data = file.create_group("entry/data")
        data.parent.attrs["NX_class"], data.attrs["NX_class"] = "NXentry", "NXdata"
        data.create_virtual_dataset("data", layout)
    for index, stored in enumerate([3, 1, 2, 0, 1, 2, 3]):
        pixels = nxmx.read_image(nxmx.stacks_of(str(tmp_path / "master.nxs")), index).ravel()
        np.testing.assert_array_equal(pixels, images("u2")[stored].ravel())


def test_lz4_alone():
    block = b"\x2f\x07\x01\x02\x00\x01" + b"\xa0" + bytes(range(10))  # 7 1, repeated, then ten more
    chunk = bitshuffle.HEADER.pack(32, 32) + len(block).to_bytes(4, "big") + block
    assert bitshuffle.unpack_lz4(chunk, 32, 1).tolist() == [7, 1] * 11 + list(range(10))
    assert all(bitshuffle.unpack_lz4(chunk[:end], 32, 1) is None for end in range(len(chunk)))
