"""What lies under the peaks, through dials.integrate."""

import dataclasses

import numpy as np
import pytest
from support import COARSE, GMODEL, QUICK, copy_refined

from dials_gmodel.io.columns import column
from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.recipe import GRAINY
from dials_gmodel.simulate.sweep import Simulation, simulate_sweep
from validation.agreement import in_common, shifts, summed
from validation.real_images import with_added_grains
from validation.scoring import rms, score

KINDS = {
    "coarse": COARSE,
    "huge": dataclasses.replace(COARSE, grains_per_frame=8, grain_spread=0.7),
    "tiny": dataclasses.replace(COARSE, grains_per_frame=3000, grain_spread=0.5),
    "finely sliced": dataclasses.replace(
        COARSE, frames=70, step_deg=0.1, diffuse=0.1, cell=GRAINY.cell
    ),
}


@pytest.fixture(scope="module")
def grainy(once, coarse):
    def integrated(kind):
        def fill(folder):
            simulate_sweep(KINDS[kind], folder)
            integrate(folder, "ours", GMODEL, *QUICK[1:])

        return coarse if kind == "coarse" else once(f"grains_{kind[:4]}", fill)

    return integrated


def weaker_half(kind, folder, name):
    result = score(Simulation(KINDS[kind]), folder / f"{name}.expt", folder / f"{name}.refl")
    return result, result.weaker_half


@pytest.mark.parametrize("kind", KINDS)
def test_sigmas_are_honest_for_every_kind_of_grain(grainy, kind):
    result, weak = weaker_half(kind, grainy(kind), "ours")
    removed = column(result.table, "background.removed")
    for z, name in ((result.summed_z, "sum"), (result.profile_z, "prf")):
        sigma = np.sqrt(np.abs(column(result.table, f"intensity.{name}.variance")))
        assert np.all((removed <= 3.001 * sigma)[np.isfinite(z)])
        for place in (result.on_ring, ~result.on_ring):
            chosen = z[weak & place & np.isfinite(z)]
            assert abs(chosen.mean()) < 0.3
            # Where that bound sets a sigma, it is meant to be wider than the error.
            assert rms(z[weak & place & np.isfinite(z) & (removed < 2.5 * sigma)]) > 0.8
            assert rms(chosen) < 1.3
            assert np.mean(np.abs(chosen) > 4) < 0.01


def test_the_switch_and_what_it_gains(grainy, tmp_path):
    folder = grainy("coarse")
    log = (folder / "ours.log").read_text(encoding="utf-8")
    length = float(log.split("Grains are ")[1].split()[0])
    assert length == pytest.approx(2.355 * 1.75, rel=0.25)
    assert int(log.split("were removed from under ")[1].split()[0]) > 20
    copy_refined(folder, tmp_path)
    integrate(tmp_path, "off", GMODEL, "decontaminate=False", *QUICK[1:])
    on, off = summed(folder / "ours.refl"), summed(tmp_path / "off.refl")
    assert len(on) + int(log.split(" that strays hide")[0].split()[-1]) >= len(off) >= len(on)
    assert not column(off, "background.removed").any()
    assert not [name for name in [*on.keys(), *off.keys()] if str(name).startswith("dials_gmodel")]
    errors = []
    for place, name in ((folder, "ours"), (tmp_path, "off")):
        result, weak = weaker_half("coarse", place, name)
        whole = column(result.table, "partiality") > 0.5  # DIALS fits no others
        errors.append(np.nanmean(np.abs(result.profile_error[weak & result.on_ring & whole])))
    assert errors[0] < 0.7 * errors[1]


@pytest.fixture(scope="module")
def real(once, insulin):
    folder = once("real", lambda f: integrate(copy_refined(insulin, f), "on", GMODEL, "nproc=1"))
    return summed(folder / "on.refl")


def test_real_spots_survive_grains_on_their_rings(insulin, real, tmp_path):
    near_ring = with_added_grains(insulin / "refined.expt", copy_refined(insulin, tmp_path))
    integrate(tmp_path, "icy", GMODEL, "profile.fitting=False", "nproc=1")
    icy, before = in_common(summed(tmp_path / "icy.refl"), real)
    assert np.mean(np.abs(shifts(icy, before)[near_ring(icy)]) > 4) < 0.03
    after, was = (column(table, "intensity.sum.value") for table in (icy, before))
    strong = near_ring(icy) & (was > 20 * np.sqrt(column(icy, "intensity.sum.variance")))
    assert strong.sum() > 50
    assert np.median(after[strong] / was[strong]) > 0.97
    assert np.quantile(after[strong] / was[strong], 0.1) > 0.88


def test_strong_real_spots_are_not_shaved(insulin, real, tmp_path):
    copy_refined(insulin, tmp_path)
    integrate(tmp_path, "off", GMODEL, "plain=True", "nproc=1")
    off, on = in_common(summed(tmp_path / "off.refl"), real)
    strong = column(off, "intensity.sum.value") > 20 * np.sqrt(
        column(off, "intensity.sum.variance")
    )
    ratio = (column(on, "intensity.sum.value") / column(off, "intensity.sum.value"))[strong]
    assert ratio.size > 150
    assert np.median(ratio) == pytest.approx(1, abs=0.003)
    assert np.mean(ratio < 0.97) <= 0.01
    # The other run's fits are DIALS', so ours are judged by its sums.
    whole = strong & (column(off, "partiality") > 0.99) & (column(on, "intensity.prf.value") > 0)
    ratio = (column(on, "intensity.prf.value") / column(off, "intensity.sum.value"))[whole]
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
    assert np.mean(ratio < 0.9) <= 0.01
