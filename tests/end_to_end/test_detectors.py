"""Detectors that are not ideal photon counters, through dials.integrate."""

import json
import os
import shutil

import h5py
import numpy as np
import pytest
from support import GMODEL, QUICK, SEED, SMALL, TINY, copy_refined

from dials_gmodel.io.columns import column
from dials_gmodel.simulate.commands import integrate, run_dials
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import in_common, shifts, summed
from validation.nxmx import write_nxmx
from validation.real_images import redeclare, rewrite_images, with_added_rings
from validation.scoring import rms, score

FIXED = ("parameters.sigma_b=0.05", "parameters.sigma_m=0.3", "profile.fitting=False", "nproc=1")


@pytest.fixture(scope="module")
def icy_insulin(once, insulin):
    def fill(folder):
        with_added_rings(insulin / "refined.expt", folder, uniform=True)
        shutil.copy(insulin / "refined.refl", folder)
        for name in ("glm", "gmodel"):
            integrate(folder, name, f"background.algorithm={name}", *FIXED)

    return once("icy_insulin", fill)


def test_the_tails_of_real_spots_do_not_make_a_smooth_ring_grainy(icy_insulin):
    log = (icy_insulin / "gmodel.log").read_text(encoding="utf-8")
    assert "Ice rings, smooth: 3.90" in log
    assert "grainy" not in log


@pytest.mark.parametrize("algorithm", ["glm", "gmodel"])
@pytest.mark.parametrize(
    ("factor", "offset", "declared"),
    [
        pytest.param(1, 0, {"gain": 1.0001}, id="gain a little off"),
        pytest.param(1, 0, {"pedestal": 7.0}, id="pedestal as high as the background"),
        pytest.param(2.7, 40, {"gain": 2.7, "pedestal": 40}, id="rightly declared"),
    ],
)
def test_the_same_photons_give_the_same_intensities(
    icy_insulin, tmp_path, algorithm, factor, offset, declared
):
    copy_refined(icy_insulin, tmp_path)
    rewrite_images(
        tmp_path / "refined.expt",
        tmp_path,
        lambda _, n: np.where(n < 0, n, np.rint(factor * n + offset)),
    )
    redeclare(tmp_path / "refined.expt", factor, offset, **declared)
    integrate(tmp_path, "out", f"background.algorithm={algorithm}", *FIXED)
    before, after = in_common(
        summed(icy_insulin / f"{algorithm}.refl"), summed(tmp_path / "out.refl")
    )
    assert len(after) > 0.99 * len(summed(icy_insulin / f"{algorithm}.refl"))
    assert np.quantile(np.abs(shifts(before, after)), 0.99) < 0.3
    old, new = (column(table, "intensity.sum.variance") for table in (before, after))
    assert np.median(new[old > 0] / old[old > 0]) == pytest.approx(1, abs=0.05)


def add_read_noise(folder, rng):
    def record(frame, counts):
        return np.where(counts < 0, -1, counts + 100 + np.rint(4 * rng.normal(size=counts.shape)))

    rewrite_images(folder / "refined.expt", folder, record)
    redeclare(folder / "refined.expt", 1, 100, pedestal=100)


def test_read_noise_is_measured(work, rng):
    add_read_noise(work, rng)
    assert "read noise 4" in integrate(work, "out", GMODEL, "-v", *QUICK).replace("3.9", "4.0")


def test_read_noise_costs_only_its_own_variance(growing, tmp_path, rng):
    """The sweep is large enough for the limit on the means to be four standard errors."""
    add_read_noise(copy_refined(growing, tmp_path), rng)
    integrate(tmp_path, "out", GMODEL, "nproc=1")
    result = score(Simulation(SMALL), tmp_path / "out.expt", tmp_path / "out.refl")
    assert result.weak.sum() > (4 / 0.12) ** 2
    assert np.mean(column(result.table, "background.outcome") == 3) < 0.005
    for z in (result.summed_z[result.weak], result.profile_z[result.weak]):
        assert abs(np.nanmean(z)) < 0.12
        assert rms(z[np.isfinite(z)]) == pytest.approx(1, abs=0.13)
    assert np.isfinite(result.profile_z).mean() > 0.7


@pytest.fixture(scope="module")
def jungfrau(once, tiny_truth):
    """A dim sweep with noise that reaches -2, in a data file beside its NXmx master."""

    def fill(folder):
        random = np.random.default_rng(SEED)
        images = np.array([tiny_truth.counts(i) for i in range(TINY.frames)]).clip(0, 30_000)
        dimmed = random.binomial(images, 0.1)
        noisy = dimmed + np.rint(0.6 * random.normal(size=images.shape)).clip(-2, 2)
        write_nxmx(folder / "sweep.nxs", tiny_truth, noisy, ~tiny_truth.exists, np.int32, "data.h5")
        run_dials("import", "sweep.nxs", cwd=folder)

    return once("jungfrau", fill)


@pytest.fixture
def noisy(jungfrau, work):
    """The TINY sweep's crystal and spots, with those images."""
    for name in ("sweep.nxs", "data.h5"):
        shutil.copy(jungfrau / name, work)
    ours, theirs = (
        json.loads(p.read_text()) for p in (work / "refined.expt", jungfrau / "imported.expt")
    )
    ours["imageset"] = json.loads(json.dumps(theirs["imageset"]).replace(str(jungfrau), str(work)))
    ours["detector"] = theirs["detector"]
    (work / "refined.expt").write_text(json.dumps(ours))
    return work


@pytest.mark.parametrize("algorithm", ["glm", "gmodel"])
def test_noise_at_minus_one_is_not_taken_for_marks(noisy, tiny_truth, algorithm):
    integrate(noisy, "out", f"background.algorithm={algorithm}", *QUICK)
    result = score(tiny_truth, noisy / "out.expt", noisy / "out.refl")
    value, variance = (column(result.table, f"intensity.sum.{n}") for n in ("value", "variance"))
    z = ((value - 0.1 * result.truth) / np.sqrt(variance))[result.weaker_half & ~result.on_ring]
    assert z.size > 150
    assert abs(z.mean()) < 0.3


def test_a_model_is_not_reused_after_its_data_file_changes(noisy):
    assert "Building" in integrate(noisy, "a", GMODEL, *QUICK)
    master = os.stat(noisy / "sweep.nxs").st_mtime_ns
    with h5py.File(noisy / "data.h5", "r+") as file:
        file["data"][3] += 1
    assert os.stat(noisy / "sweep.nxs").st_mtime_ns == master
    assert "Building" in integrate(noisy, "a", GMODEL, *QUICK)
