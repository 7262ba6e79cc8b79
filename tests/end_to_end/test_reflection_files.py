import gzip

import gemmi
import numpy as np
import pytest
from reflection_writers import CELL, MTZ, ROWS, TEXT_FORMATS, text_of

from dials_gmodel.errors import InputError
from dials_gmodel.io.merged import reading
from dials_gmodel.io.merged.datasets import read_dataset

SAVED_AS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
SORTED = sorted(row[3] for row in ROWS)


def read(tmp_path, content, name="FILE.HKL", **options):
    (tmp_path / name).write_bytes(content)
    return read_dataset(str(tmp_path / name), **options)


def mtz_with(columns, hkl=None):
    mtz = gemmi.Mtz(with_base=True)
    mtz.spacegroup = MTZ.spacegroup
    mtz.add_dataset("test")
    mtz.set_cell_for_all(MTZ.cell)
    for label, kind, _ in columns:
        mtz.add_column(label, kind)
    hkl = MTZ.make_miller_array() if hkl is None else hkl
    mtz.set_data(
        np.column_stack([hkl, *(np.resize(v, len(hkl)) for *_, v in columns)]).astype("f4")
    )
    return mtz.write_to_bytes()


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_text_formats_however_they_were_saved(tmp_path, name, saved):
    cell = CELL if name == "all.sca" else None
    data = read(tmp_path, SAVED_AS[saved](text_of(name)), name.upper(), unit_cell=cell)
    np.testing.assert_allclose(np.sort(data.intensity.value), SORTED, rtol=1e-4)
    assert 1 / data.inv_d.max() == pytest.approx(2.0, abs=0.001)
    assert data.skipped == (name in ("data.cif", "XDS_ASCII.HKL"))


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_a_cut_text_file(tmp_path, name):
    content = text_of(name).encode()
    cut = content[: content.index(b"\n", len(content) // 2) + 6]
    for broken in (cut, gzip.compress(content)[:-200]):
        with pytest.raises(InputError, match="cut short"):
            read(tmp_path, broken)


@pytest.mark.parametrize("end", [10, 5000, -900])
def test_a_cut_mtz_file(tmp_path, end):
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, MTZ.write_to_bytes()[:end])


def test_a_gzipped_mtz_file(tmp_path):
    assert len(read(tmp_path, gzip.compress(MTZ.write_to_bytes())).hkl) == len(ROWS)


def test_columns_are_chosen_and_can_be_overridden(tmp_path):
    content = mtz_with(
        [("FC", "F", 9), ("FP", "F", 3), ("SIGFP", "Q", 1),
         ("I(+)", "K", [10, np.nan]), ("SIGI(+)", "M", 1), ("I(-)", "K", 20), ("SIGI(-)", "M", 2)]
    )  # fmt: skip
    data = read(tmp_path, content)
    assert data.description == "MTZ, columns I(+), SIGI(+), I(-), SIGI(-) and FP, SIGFP"
    assert set(data.intensity.value.round(6)) == {12, 20}
    chosen = read(tmp_path, content, labels=["fp"])
    assert chosen.intensity is None
    assert set(chosen.best_intensity().value) == {9}
    with pytest.raises(InputError, match="It offers: I"):
        read(tmp_path, content, labels=["FOBS"])


def test_equivalent_reflections_are_merged(tmp_path):
    hkl = MTZ.make_miller_array()
    values = np.repeat([1, 2, 6], len(hkl))
    mates = np.concatenate([hkl, -hkl, hkl * [1, -1, -1]])
    data = read(tmp_path, mtz_with([("I", "J", values), ("SIGI", "Q", 1)], mates))
    assert len(data.hkl) == len(hkl)
    np.testing.assert_allclose(data.intensity, [[3] * len(hkl), [3**-0.5] * len(hkl)])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: mtz_with([("FWT", "F", 1), ("PHWT", "P", 0)]), "no usable column"),
        (lambda: mtz_with([("I", "J", np.nan), ("SIGI", "Q", 1)]), "no usable column"),
        (
            lambda: mtz_with([("I", "J", 1), ("SIGI", "Q", 1)], MTZ.make_miller_array()[:50]),
            "too few",
        ),
        (lambda: text_of("all.sca").encode(), "no unit cell"),
        (lambda: text_of("data.cif").replace("_cell.", "_other.").encode(), "no unit cell"),
        (lambda: b"data_model\n_cell.length_a 5\n", "no usable column"),
        (lambda: b"\x89PNG\0\0", "not in a known format"),
        (lambda: b"", "is empty"),
    ],
)
def test_unusable_files(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"FILE.HKL.*{cause}"):
        read(tmp_path, content())


def test_the_size_limit_also_holds_once_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LARGEST_FILE", 150_000)
    for content in (text_of("data.sca").encode(), gzip.compress(text_of("data.sca").encode())):
        with pytest.raises(InputError, match="limit"):
            read(tmp_path, content)
