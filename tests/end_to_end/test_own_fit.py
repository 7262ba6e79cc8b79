"""gmodel's own profile fit in DIALS' table, and the plain path."""

import json
import re

import numpy as np
import pytest
from dials.array_family import flex
from support import GMODEL, QUICK, copy_refined

from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.jobs.commands import integrate, run_dials
from validation.merged import scale
from validation.real_recipes import refine_cinchonine
from validation.real_scores import Cinchonine, fitted_over_summed
from validation.scoring import rms, score

REFERENCE_PASS = "Modelling reflection profiles"


def test_our_fit_fills_the_table_and_the_report_beside_a_mask(work, tiny_truth):
    stripes = [f"untrusted.rectangle={x},{x + 1},0,619" for x in range(20, 480, 30)]
    run_dials("generate_mask", "refined.expt", *stripes, cwd=work)
    options = "lookup.mask=pixels.mask", "output.report=report.json", *QUICK[1:]
    log = integrate(work, "out", GMODEL, *options)
    assert REFERENCE_PASS not in log
    ours = log[log.index("Background algorithm") :].partition("====")[0]
    assert (
        len(ours.splitlines()) + len(log.rpartition("+\n")[2].split("Saving")[0].splitlines()) < 14
    )

    table = read_reflections(str(work / "out.refl"))
    flags, fitted = table.flags, table.get_flags(table.flags.integrated_prf)
    assert not [name for name in table.keys() if str(name).startswith("dials_gmodel")]  # noqa: SIM118
    assert not (fitted & table.get_flags(flags.failed_during_profile_fitting)).count(True)
    strong = fitted.as_numpy_array() & (column(table, "intensity.prf.value") > 2000)
    assert np.median(column(table, "profile.correlation")[strong]) > 0.9
    report = json.loads((work / "report.json").read_text())
    assert str(fitted.count(True)) in json.dumps(report["tables"]["integration.overall.summary"])

    beside = table.select(fitted & table.get_flags(flags.foreground_includes_bad_pixels))
    x0, x1, y0, y1 = column(beside, "bbox")[:, :4].T
    inside = flex.bool((np.minimum(x0, y0) >= 0) & (x1 <= 487) & (y1 <= 619))
    beside = beside.select(inside & (beside["partiality"] > 0.9))
    beside.set_flags(beside["d"] > 0, flags.integrated_sum)  # so that they are scored
    beside.as_file(str(work / "beside.refl"))
    z = score(tiny_truth, work / "out.expt", work / "beside.refl").profile_z
    assert z.size > 150
    assert np.mean(np.abs(z) < 4) > 0.97
    assert rms(z.clip(-4, 4)) < 1.3


def test_the_plain_path_removes_nothing_and_leaves_the_fit_to_dials(work):
    log = integrate(
        work,
        "out",
        GMODEL,
        "plain=True",
        "debug.reference.output=True",
        "prediction.d_min=2.5",
        *QUICK[1:],
    )
    assert "With gmodel.plain=True: nothing is removed" in log
    assert list(work.glob("reference_profiles.*"))
    assert REFERENCE_PASS in log
    table = read_reflections(str(work / "out.refl"))
    assert "background.removed" not in table
    assert table.get_flags(table.flags.integrated_prf).count(True) > 200


def test_real_spots_are_fitted_as_they_are_summed(insulin, tmp_path):
    log = integrate(copy_refined(insulin, tmp_path), "ours", GMODEL, "nproc=1")
    assert fitted_over_summed(tmp_path / "ours.refl") == pytest.approx([1] * 3, abs=0.03)
    assert "No ice rings were found." in log
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]


def test_the_real_sweep_that_can_be_merged(shared, tmp_path):
    refine_cinchonine(shared, tmp_path)
    log = integrate(tmp_path, "ours", GMODEL, "prediction.d_min=0.9", "nproc=1")
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]
    assert fitted_over_summed(tmp_path / "ours.refl") == pytest.approx([1] * 3, abs=0.03)
    table = read_reflections(str(tmp_path / "ours.refl"))
    assert np.mean(np.abs(np.nan_to_num(column(table, "background.removed"))) > 1) < 0.01
    scale(tmp_path, "ours", "d_min=1.0")
    found = Cinchonine.of(tmp_path / "ours_scaled.refl", shared / "cinchonine" / "reference.fcf")
    assert found.weak_z > 0.8
    assert found.weak_excess < 1
    assert found.r_model < 0.21  # stock's is 0.206
