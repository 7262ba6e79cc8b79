"""Real files that are awkward in some way. Their verdicts are model-labelled."""

import bz2
import gzip
import sys

import h5py
import numpy as np
import pytest
from dials.array_family import flex
from reflection_writers import CELL, MTZ, ROWS, text_of

from dials_gmodel.errors import InputError
from dials_gmodel.ice.in_intensities import judge_intensities
from dials_gmodel.ice.twinning import l_values
from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.merged.datasets import read_dataset, write_without
from dials_gmodel.io.merged.dials_table import WANTED
from dials_gmodel.io.merged.symmetry import Symmetry, group_named
from dials_gmodel.simulate.commands import run_dials


@pytest.fixture
def real(shared):
    return lambda name: read_dataset(str(shared / "reflection_files" / name))


def test_ice_spots_are_found_and_can_be_left_out(real, shared, tmp_path):
    verdict = judge_intensities(data := real("4k2r.mtz"))
    assert verdict.ice
    assert "at 3.88, 3.64, 3.45 Å" in verdict.headline
    source, dropped = (
        shared / "reflection_files" / "4k2r.mtz",
        np.array([s.hkl for s in verdict.spots]),
    )
    write_without(str(tmp_path / "clean.mtz"), str(source), data, dropped)
    cleaned = read_dataset(str(tmp_path / "clean.mtz"))
    assert len(cleaned.hkl) == len(data.hkl) - len(dropped)
    assert not judge_intensities(cleaned).ice
    assert b"R-free-flags" in (tmp_path / "clean.mtz").read_bytes()


def test_other_formats_are_written_as_merged_mtz(tmp_path):
    (tmp_path / "in.sca").write_text(text_of("data.sca"))
    data = read_dataset(str(tmp_path / "in.sca"))
    write_without(str(tmp_path / "out.mtz"), str(tmp_path / "in.sca"), data, data.hkl[:3])
    again = read_dataset(str(tmp_path / "out.mtz"))
    np.testing.assert_allclose(again.intensity.value, data.intensity.value[3:], rtol=1e-6)


def test_partly_emptied_shells(real):
    shells = judge_intensities(real("2apb.mtz")).of_kind("cut")
    limits = [(shell.d_max, shell.d_min) for shell in shells]
    np.testing.assert_allclose(limits, [(3.72, 3.58), (2.29, 2.22)], atol=0.035)
    assert [shell.details["completeness"] for shell in shells] == pytest.approx([0.5] * 2, abs=0.07)


@pytest.mark.parametrize(
    "name", ["mpro_i0130.mtz", "rnase18.mtz", "loose_header.sca", "centroid.refl"]
)
def test_no_advice_is_drawn_from_the_last_shell_or_from_a_thin_slab(real, name):
    verdict = judge_intensities(real(name))
    assert not verdict.ice
    assert bool(verdict.cannot_tell) == (not name.endswith(".mtz"))  # too few for an all-clear
    assert verdict.cannot_tell or verdict.advice == "Nothing needs doing about ice."
    assert sum(found.d_min < 1.88 < found.d_max for found in verdict.findings) <= 1


def test_partials_of_mosflm_are_summed(real):
    assert l_values(real("brap_partials.mtz")).mean() == pytest.approx(0.48, abs=0.01)


def test_only_measurements_are_chosen(real):
    assert "FW-F(+), FW-SIGF(+), FW-F(-)" in real("anomalous_differences.mtz").description
    with pytest.raises(InputError, match="no usable column"):
        real("map_coefficients.mtz")


def test_a_small_molecule_cannot_tell(real):
    verdict = judge_intensities(real("quartz.refl"))
    assert verdict.cannot_tell
    assert not verdict.findings


def test_partials_of_dials_are_summed(tiny, tmp_path):
    table = read_reflections(str(tiny / "gmodel.refl"))
    table.as_file(str(tmp_path / "whole.refl"))
    parts = flex.reflection_table()
    for share in (0.25, 0.35, 0.4):
        part = table.select(flex.bool(len(table), True))
        for name in ("partiality", "intensity.sum.value", "intensity.sum.variance"):
            part[name] = part[name] * share
        parts.extend(part)
    parts.as_file(str(tmp_path / "parts.refl"))
    whole, summed = (read_dataset(str(tmp_path / name)) for name in ("whole.refl", "parts.refl"))
    np.testing.assert_allclose(summed.intensity, whole.intensity, rtol=1e-6)


@pytest.mark.parametrize("saved", ["gzip", "bzip2", "hdf5"])
def test_a_dials_table_however_it_was_saved(tiny, tmp_path, saved):
    source, path = tiny / "gmodel.refl", tmp_path / "table"
    table = read_reflections(str(source))
    if saved != "hdf5":
        path.write_bytes({"gzip": gzip, "bzip2": bz2}[saved].compress(source.read_bytes()))
    elif hasattr(table, "as_hdf5"):
        table.as_hdf5(str(path))
    else:  # the layout that later versions write
        with h5py.File(path, "w") as file:
            group = file.create_group("dials/processing/group_0")
            group.attrs["identifiers"] = list(table.experiment_identifiers().values())
            group.update({name: column(table, name) for name in WANTED if name in table})
    found = read_dataset(str(path), experiment_files=[str(tiny / "gmodel.expt")])
    np.testing.assert_array_equal(found.intensity, read_dataset(str(source)).intensity)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        (["format=xds_ascii"], "DIALS.HKL"),
        (["format=mmcif", "pdb_version=v5_next"], "integrated.cif"),
        (["format=shelx"], "dials.hkl"),
    ],
)
def test_what_dials_exports(growing, tmp_path, options, name):
    inputs = growing / "glm.expt", growing / "glm.refl"
    run_dials("export", *inputs, *options, "intensity=profile", cwd=tmp_path)
    cell = (45, 52, 61, 90, 90, 90) if name == "dials.hkl" else None
    data = read_dataset(str(tmp_path / name), unit_cell=cell, space_group="P212121")
    assert len(data.hkl) == pytest.approx(len(read_dataset(str(inputs[1])).hkl), rel=0.08)
    assert judge_intensities(data).ice


@pytest.mark.parametrize("name", ["data.cif", "XDS_ASCII.HKL", "data.mtz"])
def test_no_gemmi_is_needed(tmp_path, monkeypatch, name):
    content = MTZ.write_to_bytes() if name == "data.mtz" else text_of(name).encode()
    (tmp_path / name).write_bytes(bz2.compress(content))
    monkeypatch.setitem(sys.modules, "gemmi", None)
    data = read_dataset(str(tmp_path / name))
    assert (len(data.hkl), data.hall_symbol.strip()) == (len(ROWS), "P 2ac 2ab")
    assert data.cell == pytest.approx(CELL)


@pytest.mark.parametrize("name", ["P-1", "C2", "P43212", "R3:H", "I213", "P6522", "Fd-3m:2"])
def test_symmetry_agrees_with_gemmi(name):
    import gemmi

    hkl = np.indices((13, 13, 13)).reshape(3, -1).T.astype(np.int32)[1:] - np.int32([0, 6, 6])
    hkl, theirs = hkl[hkl.any(axis=1)], gemmi.SpaceGroup(name).operations()
    epsilon, centric, absent = Symmetry(group_named(name)).classify(hkl)
    np.testing.assert_array_equal(epsilon, theirs.epsilon_factor_without_centering_array(hkl))
    np.testing.assert_array_equal(centric, theirs.centric_flag_array(hkl))
    np.testing.assert_array_equal(absent, theirs.systematic_absences(hkl))
