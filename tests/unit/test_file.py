import io
import json
import os
import pickle
import struct
import zlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import ROOT

from dials_gmodel.errors import InputError
from dials_gmodel.io import model_file
from dials_gmodel.io.model_file import MAGIC, PREAMBLE, load_models, save_models
from dials_gmodel.io.stock_pickle import write_stock
from dials_gmodel.model.packing import pack, unpack

DATA = ROOT / "tests" / "data"
FORMAT_1 = (DATA / "format_1.pickle").read_bytes()
PAYLOAD = FORMAT_1.index(MAGIC) + len(MAGIC)


def refused(tmp_path, content):
    path = tmp_path / "model.pickle"
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"(?s)model\.pickle.*dials\.model_background") as error:
        load_models(path)
    return str(error.value)


def test_a_file_from_stock_dials_opens():
    (model,) = load_models(DATA / "stock.pickle")
    np.testing.assert_allclose(model.average()[0], np.arange(12).reshape(3, 4) / 7, rtol=1e-7)
    assert model.shapes == ((3, 4), (2, 2))


def test_format_1_opens_whole():
    """The file holds 2 counts per pixel, and a ring that grows from 10 to 30 counts."""
    (model,) = load_models(DATA / "format_1.pickle")
    first, last = model.frame(0), model.frame(9)
    assert first[0, 0] == pytest.approx(2, rel=0.05)
    assert [first[24, 39], last[24, 39]] == pytest.approx([12, 32], rel=0.1)
    assert model.found_rings[0].d == pytest.approx(3.92, rel=0.02)
    assert len(model.history.counts) == 5
    assert model.origin["first_image"] == 1


def test_saving_what_was_loaded_changes_nothing(tmp_path):
    save_models(tmp_path / "again", load_models(DATA / "format_1.pickle") * 2)
    (original,) = load_models(DATA / "format_1.pickle")
    for model in load_models(tmp_path / "again"):
        np.testing.assert_array_equal(model.frame(4), original.frame(4))
        np.testing.assert_array_equal(model.prior, original.prior)
        assert (model.origin, model.found_rings) == (original.origin, original.found_rings)


def test_stock_dials_reads_every_value_exactly(rng):
    values = rng.normal(size=(40, 30)) * 10.0 ** rng.integers(-20, 20, (40, 30))
    images = [values.astype(np.float32), np.float32([[0, 1, 0.5, 0.75]])]
    stream = io.BytesIO()
    write_stock(stream, images)
    stock = pickle.loads(stream.getvalue() + b"anything")
    for panel, image in enumerate(images):
        np.testing.assert_array_equal(stock.data(panel).as_numpy_array(), image)


def test_missing_empty_and_foreign_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load_models(tmp_path / "absent")
    with pytest.raises(InputError, match="not a file"):
        load_models(tmp_path)
    assert "is empty" in refused(tmp_path, b"")
    assert "not a background model" in refused(tmp_path, b"some text\n")
    assert "not a background model" in refused(tmp_path, pickle.dumps([1, 2]))


@pytest.mark.parametrize("size", [1, 30, 500, PAYLOAD - 3, PAYLOAD + 5, PAYLOAD + 90, -1])
def test_a_cut_file_is_refused(tmp_path, size):
    assert "cut short" in refused(tmp_path, FORMAT_1[:size])


def test_a_newer_format_is_refused(tmp_path):
    content = FORMAT_1[:PAYLOAD] + struct.pack("<I", 99) + FORMAT_1[PAYLOAD + 4 :]
    assert "Upgrade dials_gmodel" in refused(tmp_path, content)


def test_loading_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    assert "mkdir" in refused(tmp_path, pickle.dumps(Trap()))
    assert not (tmp_path / "sprung").exists()


def test_huge_sizes_are_refused_without_reading(tmp_path):
    assert "cut short" in refused(tmp_path, b"\x80\x04\x8e" + struct.pack("<Q", 1 << 60))
    assert "limit" in refused(tmp_path, FORMAT_1[:PAYLOAD] + PREAMBLE.pack(1, 10, 1 << 60, 0))
    side = b"J" + struct.pack("<i", 48)
    assert "not a background" in refused(
        tmp_path, FORMAT_1[: PAYLOAD - len(model_file.MAGIC)].replace(side, b"J\xff\xff\xff\x7f", 4)
    )
    with open(tmp_path / "sparse", "wb") as stream:
        stream.truncate(model_file.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        load_models(tmp_path / "sparse")


@pytest.mark.parametrize(
    "change", [(b'"panels": [[48', b'"panels": [[49'), (b'"bands": [[0', b'"bands": [[1')]
)
def test_a_header_that_disagrees_with_its_arrays_is_refused(tmp_path, change):
    version, header, arrays, _ = PREAMBLE.unpack_from(FORMAT_1, PAYLOAD)
    body = FORMAT_1[PAYLOAD + PREAMBLE.size :].replace(*change)
    content = FORMAT_1[:PAYLOAD] + PREAMBLE.pack(version, header, arrays, zlib.crc32(body)) + body
    assert "do not agree" in refused(tmp_path, content)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(PAYLOAD + 4, len(FORMAT_1) - 1), st.integers(1, 255))
def test_any_damage_to_the_payload_is_noticed(tmp_path, position, flip):
    content = bytearray(FORMAT_1)
    content[position] ^= flip
    assert refused(tmp_path, content)


def test_an_interrupted_save_leaves_the_earlier_model(tmp_path, monkeypatch):
    def interrupt(stream, images):
        stream.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "model").write_bytes(FORMAT_1)
    monkeypatch.setattr(model_file, "write_stock", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save_models(tmp_path / "model", load_models(tmp_path / "model"))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [FORMAT_1]


@pytest.mark.parametrize(
    "name",
    ["format_2.pickle", "format_2_compact.pickle", "format_2_parts.pickle", "format_3.pickle"],
)
def test_formats_2_and_3_open_whole(name):
    """These hold the model of format_1.pickle, on a detector with a floor of -3."""
    (old,), (model,) = load_models(DATA / "format_1.pickle"), load_models(DATA / name)
    np.testing.assert_allclose(model.frame(9), old.frame(9) - 3, rtol=2e-3, atol=5e-3)
    assert model.noise[:3] == (1, 1, 2)
    assert model.controls.shape == (1, 8)
    assert model.check == {"warnings": []}
    assert model.found_rings == old.found_rings


@pytest.mark.parametrize(("name", "compact"), [("format_2", False), ("format_3", True)])
def test_a_new_layout_needs_a_new_format_number(tmp_path, name, compact):
    def layout(path):
        content = path.read_bytes()
        version, size, _, _ = PREAMBLE.unpack_from(content, at := content.index(MAGIC) + len(MAGIC))
        (header,) = json.loads(content[at + PREAMBLE.size :][:size])
        arrays = [
            (name, shape, [p["kind"] for p in packed]) for name, shape, *packed in header["arrays"]
        ]
        return version, list(header), arrays, list(header["noise"]), list(header["rings"][0])

    save_models(tmp_path / "now", load_models(DATA / "format_2.pickle"), compact)
    assert layout(tmp_path / "now") == layout(DATA / f"{name}.pickle")


def test_packing_keeps_every_scale(rng):
    values = (10.0 ** rng.uniform(-4, 4, 2_500_000)).astype(np.float32)
    values[::5] = 0
    data, scale = pack(values, "image")
    np.testing.assert_allclose(
        unpack(np.frombuffer(data, "u1"), values.size, "image", scale), values, rtol=2e-4
    )


def test_fields_stored_part_by_part_are_the_same_in_fewer_bytes(rng):
    fields = np.ones((3, 200_001, 2), np.float32)  # more than one piece
    fields[..., 0] += rng.normal(0, 0.01, fields.shape[:2])
    sizes = {}
    for kind in ("parts", "fields"):
        data, step = pack(fields, kind)
        back = unpack(np.frombuffer(data, "u1"), fields.size, kind, step)
        np.testing.assert_array_equal(back, np.rint(fields.ravel() * 1024) / 1024)
        sizes[kind] = len(data)
    assert sizes["parts"] < 0.9 * sizes["fields"]


def test_fields_that_change_slowly_are_the_same_in_half_the_bytes(rng):
    texture = rng.normal(0, 0.1, (200_001, 2))  # a block is not a whole number of pieces
    fields = (1 + np.multiply.outer(np.linspace(1, 1.05, 12), texture)).astype(np.float32)
    fields[3, 7] = 1e4, -1e4  # their changes wrap round
    data, step = pack(fields, "changes")
    back = unpack(np.frombuffer(data, "u1"), fields.size, "changes", step, len(fields))
    np.testing.assert_array_equal(back, np.rint(fields.ravel() * 1024).clip(-32768, 32767) / 1024)
    assert len(data) < 0.5 * len(pack(fields, "parts")[0])


@pytest.mark.parametrize("size", [3, 20, 200, -1])
def test_a_cut_compact_file_is_refused(tmp_path, size):
    assert "cut short" in refused(tmp_path, (DATA / "format_2_compact.pickle").read_bytes()[:size])
