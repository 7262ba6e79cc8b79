"""gmodel's own profile fit in DIALS' table, and the plain path."""

import json
import re

import numpy as np
import pytest
from dials.array_family import flex
from support import GMODEL, QUICK, ROOT, copy_refined

from dials_gmodel.io.columns import column, intensities
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.simulate.commands import integrate, run_dials
from validation.agreement import in_common, summed
from validation.merged import scale
from validation.real_recipes import refine_cinchonine
from validation.real_scores import Cinchonine, fitted_over_summed
from validation.scoring import rms, score

MANUAL = (ROOT / "docs" / "parameters.md").read_text(encoding="utf-8")
STOCK_COLUMNS = {"background.mean", "background.sum.variance"}
SUMMARY = "integration.overall.summary"
REFERENCE_PASS = "Modelling reflection profiles"


def test_our_fit_fills_the_table_and_the_report_beside_a_mask(work, tiny_truth):
    stripes = [f"untrusted.rectangle={x},{x + 1},0,619" for x in range(20, 480, 30)]
    run_dials("generate_mask", "refined.expt", *stripes, cwd=work)
    options = "lookup.mask=pixels.mask", "output.report=report.json", *QUICK[1:]
    log = integrate(work, "out", GMODEL, *options)
    assert REFERENCE_PASS not in log
    ours = log[log.index("Background algorithm") :].partition("====")[0]
    ours += log[log.index("Strays or neighbours") : log.index("dials_gmodel: OK")]
    assert 4 < len(ours.splitlines()) < 14

    table = read_reflections(str(work / "out.refl"))
    flags, fitted = table.flags, table.get_flags(table.flags.integrated_prf)
    added = {name for name in table if name.startswith(("background.", "profile."))}
    assert {name for name in added if f"`{name}`" not in MANUAL} <= STOCK_COLUMNS
    assert list(fitted) == list(table["intensity.prf.variance"] > 0)
    strong = fitted.as_numpy_array() & (column(table, "intensity.prf.value") > 2000)
    assert np.median(column(table, "profile.correlation")[strong]) > 0.9
    report = json.loads((work / "report.json").read_text())
    summary = {r["item"]: r["overall"] for r in report["tables"][SUMMARY]["rows"]}
    assert int(summary["number processed with profile fitting"]) == fitted.count(True)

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
    # The sums of the plain path owe nothing to our profile.
    integrate(tmp_path, "plain", GMODEL, "plain=True", "profile.fitting=False", "nproc=1")
    ours, plain = in_common(summed(tmp_path / "ours.refl"), summed(tmp_path / "plain.refl"))
    fit, variance = intensities(ours, "prf")
    rows = (column(ours, "partiality") > 0.9) & (fit > 3 * np.sqrt(np.abs(variance)))
    fit, (plain_sum, variance) = fit[rows], (a[rows] for a in intensities(plain, "sum"))
    assert np.mean(np.abs(fit - plain_sum) > 3 * np.sqrt(variance) + 0.1 * fit) < 0.01
    assert np.median(fit / plain_sum) == pytest.approx(1, abs=0.02)
    assert re.search(r"4\d reflection\(s\) lie in a shadow.*, within x = \d\d-25", log)  # the arm
    assert "No ice rings were found." in log
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]


def test_the_real_sweep_that_can_be_merged(shared, tmp_path):
    refine_cinchonine(shared, tmp_path)
    log = integrate(tmp_path, "ours", GMODEL, "prediction.d_min=0.9", "nproc=1")
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]
    assert fitted_over_summed(tmp_path / "ours.refl") == pytest.approx([1] * 3, abs=0.03)
    table = read_reflections(str(tmp_path / "ours.refl"))
    assert np.mean(np.abs(np.nan_to_num(column(table, "background.removed"))) > 1) < 0.01
    integrate(
        tmp_path, "stock", "background.algorithm=stock_glm", "prediction.d_min=0.9", "nproc=1"
    )
    assert "Profile intensities determined" in scale(tmp_path, "ours", "d_min=1.0")
    assert "dials_gmodel:" not in scale(tmp_path, "stock", "d_min=1.0")
    reference = shared / "cinchonine" / "reference.fcf"
    ours, stock = (
        Cinchonine.of(tmp_path / f"{n}_scaled.refl", reference) for n in ("ours", "stock")
    )
    assert 0.8 < ours.weak_z < 1.35
    assert ours.weak_excess < 1
    assert ours.r_model < stock.r_model
    assert ours.r_outer < stock.r_outer
