"""Files that are valid, or nearly so, in ways that readers overlook."""

import json

import numpy as np
import pytest
from support import refusal

from dials_gmodel.errors import InputError
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.simulate.commands import run_ours

CELL, GROUP = (45, 52, 61, 90, 90, 90), "P212121"


@pytest.fixture
def awkward(shared):
    return shared / "awkward"


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("name_alt.cif", {}),
        ("shelx_inside.cif", {}),
        ("asterisks.HKL", {}),
        ("space_group_0.HKL", {"space_group": GROUP}),
        ("crystfel.hkl", {"unit_cell": CELL, "space_group": GROUP}),
    ],
)
def test_each_gives_the_reflections_of_the_plain_file(awkward, name, given):
    plain = read_dataset(str(awkward / "shelx.hkl"), unit_cell=CELL, space_group=GROUP)
    data = read_dataset(str(awkward / name), **given)
    assert (data.hall_symbol, data.skipped) == (plain.hall_symbol, name == "asterisks.HKL")
    np.testing.assert_array_equal(data.hkl, plain.hkl)
    np.testing.assert_allclose(data.intensity.value, plain.intensity.value, rtol=1e-3, atol=0.1)


def test_what_is_lacking_is_named(awkward):
    assert (
        "for want of a space group" in read_dataset(str(awkward / "space_group_0.HKL")).description
    )
    with pytest.raises(InputError, match="Give one with unit_cell="):
        read_dataset(str(awkward / "crystfel.hkl"))


def test_a_cif_may_give_its_space_group_by_operations_alone(awkward, tmp_path):
    operations = "x,y,z", "-x+1/2,-y,z+1/2", "-x,y+1/2,-z+1/2", "x+1/2,-y+1/2,-z"
    loop = "\n".join(["loop_", "_space_group_symop_operation_xyz", *(f"'{o}'" for o in operations)])
    text = (awkward / "name_alt.cif").read_text()
    (tmp_path / "a.cif").write_text(text.replace("_space_group_name_H-M_alt 'P 21 21 21'", loop))
    assert read_dataset(str(tmp_path / "a.cif")).hall_symbol.strip() == "P 2ac 2ab"


@pytest.mark.parametrize("name", ["byte_order_mark.phil", "upper_case.PHIL", "wide.eff"])
def test_parameter_files_however_they_were_saved(awkward, tmp_path, name):
    text = (awkward / "upper_case.PHIL").read_text()
    (tmp_path / "wide.eff").write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    files = awkward / "shelx.hkl", name if name == "wide.eff" else awkward / name
    run_ours("ice_report", *files, "html=None", "output.json=out.json", cwd=tmp_path)
    assert json.loads((tmp_path / "out.json").read_text())["reflections"] == 8789


@pytest.mark.parametrize("image", ["insulin/in16c_010001.cbf", "cinchonine/cin_001.img.gz"])
def test_an_image_is_sent_to_dials_import(shared, tmp_path, image):
    assert "is an image. Run dials.import" in refusal("ice_report", shared / image, cwd=tmp_path)
