"""The ordinary routes through DIALS give the whole method, and the same answers."""

import dataclasses
import gzip
import json
import re
import shutil

import h5py
import numpy as np
import pytest
from dials.array_family import flex
from dials.util.filter_reflections import filter_reflection_table
from dials.util.version import dials_version
from support import GMODEL, QUICK, TINY, copy_refined

from dials_gmodel.command_line.phil_file import phil_file
from dials_gmodel.ice.in_spots import judge_spots
from dials_gmodel.io.columns import column, intensities
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.io.merged.dials_table import read_strong
from dials_gmodel.plugin.verdict import conclude
from dials_gmodel.simulate.commands import integrate, run_dials, run_ours
from dials_gmodel.simulate.sweep import simulate_sweep, true_counts
from validation.agreement import summed
from validation.nxmx import write_nxmx

# What xia2 adds to the parameters that decide the shoeboxes. Our phil file comes after them.
XIA2 = "output.report=report.json", "debug.reference.output=True", "profile.fitting=True"


def test_xia2s_arguments_give_the_intensities_of_a_direct_run(coarse, tmp_path):
    theirs = *XIA2, "background.algorithm=glm", str(phil_file())
    log = integrate(copy_refined(coarse, tmp_path), "out", *theirs, *QUICK[1:])
    assert log.count("No reference profiles are written. gmodel.plain=True gives them.") == 1
    assert (
        "integration.image.summary" in json.loads((tmp_path / "report.json").read_text())["tables"]
    )
    direct, table = (
        read_reflections(str(path)) for path in (coarse / "ours.refl", tmp_path / "out.refl")
    )
    assert np.sum(column(table, "background.removed") > 50) > 20
    for name in ("flags", "intensity.prf.value", "intensity.prf.variance", "intensity.sum.value"):
        np.testing.assert_array_equal(column(table, name), column(direct, name))
    assert "dim or masked images" not in log


@pytest.mark.parametrize(
    "parameter",
    [
        "gmodel.robust.algorithm=True",
        "gmodel.decontaminate=False",
        "profile.fitting=False",
    ],
)
def test_a_parameter_that_turns_a_part_off_is_named(work, tiny, parameter):
    given = f"gmodel.model={tiny / 'background.pickle'}", "prediction.d_min=3"
    log = integrate(work, "out", GMODEL, parameter, *given, *QUICK[1:])
    assert re.findall(r"^With (\S+):", log, re.M) == [parameter]


def joined(path):
    """Return the whole reflections, as xia2 exports them."""
    return filter_reflection_table(
        read_reflections(str(path)), ["profile", "sum"], partiality_threshold=0.99
    )


@pytest.mark.parametrize(
    "options",
    [
        ("integrator=2d",),
        ("block.size=3", "block.units=frames", "block.force=True", "block.threshold=0.3"),
    ],
)
def test_split_reflections_are_joined_with_right_values(work, tiny_truth, options):
    integrate(work, "ours", GMODEL, *options, *QUICK[1:])
    integrate(work, "stock", "background.algorithm=stock_glm", *options, *QUICK[1:])
    pieces = np.bincount(
        column(read_reflections(str(work / "ours.refl")), "partial_id").astype(int)
    )
    ours, stock = (joined(work / f"{name}.refl") for name in ("ours", "stock"))
    ours, stock = (t.select(flex.bool(pieces[column(t, "partial_id")] > 1)) for t in (ours, stock))
    assert len(ours) >= len(stock) > 100
    scale = column(ours, "qe") / column(ours, "lp")
    value, variance = intensities(ours, "prf") * np.array([scale, scale**2])
    true = true_counts(tiny_truth, ours)[1]
    z = (value - true) / np.sqrt(variance + (0.02 * true) ** 2)
    assert abs(z.mean()) < 0.25
    assert 0.8 < z.clip(-4, 4).std() < 1.2
    assert np.mean(np.abs(z) > 4) < 0.01


def test_a_damaged_frame_of_an_nxmx_file_can_be_excluded(work, tiny_truth):
    images = np.array([tiny_truth.counts(i) for i in range(TINY.frames)]).clip(0, 50_000)
    write_nxmx(work / "sweep.nxs", tiny_truth, images, ~tiny_truth.exists)
    with h5py.File(work / "sweep.nxs", "r+") as file:
        del file["entry/data/data"]
        chunks = (1, *images.shape[1:])
        data = file["entry/data"].create_dataset(
            "data", data=images.astype("u2"), chunks=chunks, compression=1
        )
        data.id.write_direct_chunk((5, 0, 0), b"damaged")
    run_dials("import", "sweep.nxs", cwd=work)
    ours, theirs = (json.loads((work / f"{n}.expt").read_text()) for n in ("refined", "imported"))
    ours |= {key: theirs[key] for key in ("imageset", "detector")}
    (work / "refined.expt").write_text(json.dumps(ours))
    position = "5" if "3.12" in dials_version() else "0:6:6"
    integrate(work, "out", GMODEL, f"exclude_images={position}", *QUICK)
    assert len(summed(work / "out.refl")) > 500


def report(folder, *inputs):
    run_ours("ice_report", *inputs, "output.json=out.json", "output.html=None", cwd=folder)
    return json.loads((folder / "out.json").read_text())


def test_a_list_of_spots_alone_never_clears_a_data_set(tmp_path):
    simulate_sweep(dataclasses.replace(TINY, frames=6, ice=1.0, ring_width_pixels=7.0), tmp_path)
    assert not judge_spots(
        *read_strong(str(tmp_path / "strong.refl"), [str(tmp_path / "imported.expt")])[:2]
    ).ice
    assert report(tmp_path, "imported.expt", "strong.refl")["ice"]

    shutil.copy(tmp_path / "imported.expt", tmp_path / "strong.expt")
    (tmp_path / "strong.refl.gz").write_bytes(
        gzip.compress((tmp_path / "strong.refl").read_bytes())
    )
    assert report(tmp_path, "strong.refl.gz")["ice"]

    shutil.rmtree(tmp_path / "images")
    assert "smooth rings give none" in report(tmp_path, "strong.refl.gz")["cannot_tell"]


def test_a_table_from_stocks_gmodel_is_not_taken_for_ours(work, tiny):
    model = f"gmodel.model={tiny / 'background.pickle'}"
    integrate(work, "stock", "background.algorithm=stock_gmodel", model, *QUICK)
    assert "background.scale" in read_reflections(str(work / "stock.refl"))
    assert not read_dataset(str(work / "stock.refl")).by_gmodel
    assert read_dataset(str(tiny / "gmodel.refl")).by_gmodel


def test_a_check_that_breaks_says_so_and_costs_no_data(tiny, tmp_path):
    table = read_reflections(str(tiny / "gmodel.refl"))
    del table["xyzcal.px"]
    conclude(table, "gmodel", {}, str(tmp_path / "out.refl"), [])
    verdict = json.loads((tmp_path / "out.gmodel.json").read_text())
    assert (verdict["status"], verdict["problems"][0]["kind"]) == ("WARNING", "unchecked")
