"""What can happen to a sweep between the shutter and the disk."""

import json
import re

import numpy as np
import pytest
from dials.util.version import dials_version
from support import GMODEL, NO_PICTURES, QUICK, TINY, copy_refined, refusal, seeded, slow

from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.simulate.commands import integrate, run_dials, run_ours
from dials_gmodel.simulate.sweep import Simulation, simulate_sweep
from validation.bad_days import CALM, Surprises, with_mishap
from validation.nxmx import BAD, write_nxmx
from validation.real_images import rewrite_images

RECIPE = seeded(CALM)


@pytest.mark.parametrize(
    ("mishap", "warning"),
    [
        ("blank frame", r"Blank image\(s\): 9\. .*exclude_images=(8|0:9:9)\n"),
        slow(
            "dim frame", r"Dim image\(s\), at \d+% of the usual: 9\. .*exclude_images=(8|0:9:9)\n"
        ),
        ("dead module", r"on a dead module or a blank image, within x = \S+, y = \d+-[12]\d\d on"),
    ],
)
def test_lost_photons_surprise_no_more_than_with_stock(once, tmp_path, mishap, warning):
    with_mishap(mishap, once("calm", lambda folder: simulate_sweep(RECIPE, folder)), tmp_path)
    integrate(tmp_path, "stock", "background.algorithm=stock_glm", *QUICK[1:])
    assert re.search(
        f"\ndials_gmodel: WARNING.*{warning}", integrate(tmp_path, "ours", GMODEL, *QUICK[1:])
    )
    stock, ours = (Surprises.of(Simulation(RECIPE), tmp_path, way) for way in ("stock", "ours"))
    assert ours.fitted > 0.7 * stock.fitted
    assert ours.beyond_4_sigma <= stock.beyond_4_sigma
    assert ours.confident_zeros <= 0.02 * stock.confident_zeros


def as_nxmx(folder, tiny, truth, masked, lowest=None):
    """Integrate the TINY sweep with marks in its gaps, and on the whole of one frame."""
    folder.mkdir()
    images = np.array([truth.counts(i) for i in range(TINY.frames)])
    images = np.where(images < 0, BAD, np.minimum(images, 50_000))
    images[5] = BAD
    write_nxmx(folder / "sweep.nxs", truth, images, masked)
    run_dials("import", "sweep.nxs", cwd=folder)
    copy_refined(tiny, folder)
    ours, theirs = (json.loads((folder / f"{n}.expt").read_text()) for n in ("refined", "imported"))
    ours |= {key: theirs[key] for key in ("imageset", "detector")}
    if lowest is not None:
        ours["detector"][0]["panels"][0]["trusted_range"][0] = lowest
    (folder / "refined.expt").write_text(json.dumps(ours))
    integrate(folder, "out", GMODEL, *QUICK[1:])
    limits = read_experiments(str(folder / "out.expt"), False)[0].detector[0].get_trusted_range()
    assert list(limits) == ours["detector"][0]["panels"][0]["trusted_range"]
    return read_reflections(str(folder / "out.refl"))


def test_eiger_marks_do_as_a_right_mask(tmp_path, tiny, tiny_truth):
    right = as_nxmx(tmp_path / "right", tiny, tiny_truth, ~tiny_truth.exists, -0.5)
    assert len(right) > 500
    for lowest in (None, -1):
        table = as_nxmx(tmp_path / str(lowest), tiny, tiny_truth, 0 * tiny_truth.exists, lowest)
        np.testing.assert_array_equal(column(table, "flags"), column(right, "flags"))
        for kind in ("sum", "prf"):
            good = table.get_flags(getattr(table.flags, f"integrated_{kind}")).as_numpy_array()
            ours, theirs = (column(t, f"intensity.{kind}.value")[good] for t in (table, right))
            variance = column(table, f"intensity.{kind}.variance")[good]
            assert variance.min() > 0
            assert np.abs((ours - theirs) / np.sqrt(variance)).max() < 0.05


@pytest.mark.parametrize("given", ["9", "0:9:9"])
def test_an_excluded_image_may_be_half_written(work, given):
    rewrite_images(work / "refined.expt", work, lambda frame, counts: counts)
    broken = sorted(work.glob("*.cbf"))[8]
    broken.write_bytes(broken.read_bytes()[:20_000])
    assert broken.name in refusal("model_background", "refined.expt", *NO_PICTURES, cwd=work)
    run_ours("model_background", "refined.expt", f"exclude_images={given}", *NO_PICTURES, cwd=work)
    assert (work / "background.pickle").exists()
    position = "8" if "3.12" in dials_version() else "0:9:9"
    integrate(work, "out", GMODEL, f"exclude_images={position}", *QUICK)
    assert len(read_reflections(str(work / "out.refl"))) > 500
