import shutil

import numpy as np
import pytest
from support import GMODEL, QUICK, SMALL, copy_refined

from dials_gmodel.io.columns import column
from dials_gmodel.simulate.commands import integrate, run_ours
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import in_common, shifts, summed
from validation.real_images import with_added_rings
from validation.real_recipes import CYSTEINE_OPTIONS
from validation.scoring import rms, score


def is_lit(table):
    """On the insulin frames the beam stop lies at (240, 303), and its arm runs to (0, 538)."""
    x, y = (column(table, "xyzcal.px")[:, :2] - (240, 303)).T
    return (np.hypot(x, y) > 30) & ((x > 0) | (np.abs(0.7 * x + 0.714 * y) > 12))


def test_growing_ice_costs_little_more_than_its_counting_noise(growing):
    truth = Simulation(SMALL)
    stock, ours = (
        score(truth, growing / f"{n}.expt", growing / f"{n}.refl") for n in ("glm", "gmodel")
    )
    assert stock.on_rings > 8
    assert ours.on_rings < 0.55
    assert ours.off_rings < 0.35
    assert abs(ours.error[~ours.on_ring].mean()) < 0.1
    assert ours.summed >= 0.99 * stock.summed
    for place in (ours.on_ring, ~ours.on_ring):
        z = ours.summed_z[ours.weak & place]
        assert abs(z.mean()) < 0.1
        assert 0.85 < rms(z) < 1.15
    fitted = [s.profile_z[s.weak & s.on_ring & np.isfinite(s.profile_z)] for s in (stock, ours)]
    assert rms(fitted[1]) < 0.4 * rms(fitted[0])


@pytest.fixture(scope="module")
def insulin_gmodel(once, insulin):
    """The two commands, as a user runs them."""

    def fill(folder):
        copy_refined(insulin, folder)
        run_ours("model_background", insulin / "stock.expt", insulin / "stock.refl", cwd=folder)
        log = integrate(folder, "gmodel", GMODEL, "gmodel.model=background.pickle")
        assert "gmodel from dials_gmodel" in log

    return once("insulin_gmodel", fill)


def test_rings_added_to_real_images_move_little(insulin, insulin_gmodel, tmp_path):
    near_ring = with_added_rings(insulin / "refined.expt", tmp_path)
    shutil.copy(insulin / "refined.refl", tmp_path)
    integrate(tmp_path, "icy", GMODEL)
    icy, clean = in_common(summed(tmp_path / "icy.refl"), summed(insulin_gmodel / "gmodel.refl"))
    moved = shifts(icy, clean)[near_ring(icy)]
    assert moved.size > 1000
    assert np.quantile(np.abs(moved), 0.9) < 1.5
    assert abs(np.median(moved)) < 0.2


def test_real_reflections_with_no_intensity_measure_zero(insulin, insulin_gmodel):
    """Those that lie almost wholly outside the scan give real images a known answer."""
    stock, ours = in_common(summed(insulin / "stock.refl"), summed(insulin_gmodel / "gmodel.refl"))
    every = summed(insulin / "stock.refl")
    assert is_lit(ours).sum() >= 0.998 * is_lit(every).sum() > 2000
    assert (~is_lit(ours)).sum() < 0.5 * (~is_lit(every)).sum()
    z = column(ours, "intensity.sum.value") / np.sqrt(column(ours, "intensity.sum.variance"))
    empty = column(stock, "partiality") < 0.01
    assert empty.sum() > 500
    assert abs(np.median(z[empty])) < 0.15
    assert np.quantile(np.abs(z[empty]), 0.9) < 1.85  # counting noise alone gives 1.64
    assert np.mean(z < -3) < 0.005


def test_four_real_sweeps_share_one_file(cysteine, tmp_path):
    copy_refined(cysteine, tmp_path)
    log = run_ours(
        "model_background", cysteine / "stock.expt", cysteine / "stock.refl", cwd=tmp_path
    )
    assert "Sweep 4" in log
    assert (tmp_path / "model_sweep4_0.png").exists()
    integrate(tmp_path, "ours", GMODEL, "gmodel.model=background.pickle", *CYSTEINE_OPTIONS)
    stock = summed(cysteine / "stock.refl")
    a, b = in_common(stock, summed(tmp_path / "ours.refl"))
    assert len(b) >= 0.98 * len(stock)
    for sweep in range(4):
        means = [column(t, "background.mean")[column(t, "id") == sweep].mean() for t in (a, b)]
        assert means[1] == pytest.approx(means[0], rel=0.1)


@pytest.mark.parametrize("robust", [False, True])
def test_the_published_fits_work_with_our_model(work, tiny, tiny_truth, robust):
    options = f"gmodel.model={tiny / 'background.pickle'}", f"gmodel.robust.algorithm={robust}"
    integrate(work, "out", GMODEL, *options, *QUICK)
    result = score(tiny_truth, work / "out.expt", work / "out.refl")
    assert np.median(np.abs(result.error[result.on_ring])) < 0.7
    assert np.median(column(summed(work / "out.refl"), "background.scale")) == pytest.approx(
        1, abs=0.02
    )
