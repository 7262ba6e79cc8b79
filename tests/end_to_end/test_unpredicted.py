"""What nobody predicted, beside stock: other crystals, tracks, shadows and slips."""

import re

import numpy as np
import pytest
from support import GMODEL, QUICK, seeded, slow

from dials_gmodel.io.columns import column, intensities
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.sweep import simulate_sweep
from validation.damage import D_MIN, SOUND
from validation.hardships import NO_STRAYS, PLAIN, UNPREDICTED, Errors
from validation.merged import Merged, scale

OPTIONS = *QUICK[1:], "prediction.d_min=1.8"


def both_ways(recipe, folder, options=OPTIONS):
    truth = simulate_sweep(recipe, folder)
    integrate(folder, "stock", "background.algorithm=stock_glm", *options)
    log = integrate(folder, "ours", GMODEL, *options)
    return log, *(Errors.of(truth, folder / f"{way}.refl") for way in ("stock", "ours"))


@pytest.mark.parametrize(
    ("name", "ratio"), [("a second crystal", 0.9), slow("two more crystals", 0.75), ("tracks", 0.7)]
)
def test_strays_are_removed(tmp_path, name, ratio):
    _, stock, ours = both_ways(seeded(PLAIN, **UNPREDICTED[name]), tmp_path)
    assert ours.r < ratio * stock.r
    assert ours.too_high + ours.too_low <= (stock.too_high + stock.too_low) / 2
    assert ours.count > 0.98 * stock.count


@pytest.mark.parametrize("name", ["a beam-stop arm", slow("a moving shadow"), slow("a slip")])
def test_lost_light_gives_no_confident_zeros(tmp_path, name):
    log, stock, ours = both_ways(seeded(PLAIN, **UNPREDICTED[name]), tmp_path)
    assert ours.too_low <= max(stock.too_low / 20, 5) < stock.too_low
    assert bool(re.search(r"dials_gmodel: .* in a shadow.*, within x", log)) == (name != "a slip")


@pytest.mark.parametrize("name", ["a halo", slow("satellites"), slow("dark scatter, lit spots")])
def test_what_belongs_to_the_peak_is_kept(tmp_path, name):
    _, stock, ours = both_ways(seeded(PLAIN, **NO_STRAYS[name]), tmp_path)
    assert ours.r <= stock.r
    assert ours.too_high + ours.too_low <= stock.too_high + stock.too_low
    assert ours.count > 0.98 * stock.count


def test_a_step_in_the_flux_merges_no_worse_than_with_stock(tmp_path):
    recipe = seeded(SOUND, dim_frames=tuple((k, 0.3) for k in range(12, 24)))
    log = both_ways(recipe, tmp_path, (*QUICK[1:], f"prediction.d_min={D_MIN}"))[0]
    assert re.search(r"The flux jumps by a factor of 0\.[23]\d at image: 13", log)
    r_factors = []
    for way in ("stock", "ours"):
        scale(tmp_path, way)
        merged = Merged.read(recipe, tmp_path / f"{way}_scaled.refl")
        r_factors.append(merged.r_factor(merged.true > 0))
    assert r_factors[1] < r_factors[0]


def test_a_fit_does_not_depend_on_nproc(coarse, tmp_path):
    for name in ("refined.expt", "refined.refl"):
        (tmp_path / name).symlink_to(coarse / name)
    assert "parallel job(s)" in integrate(tmp_path, "three", GMODEL, QUICK[1], "nproc=3")
    fits = []
    for table in (
        read_reflections(str(p)) for p in (coarse / "ours.refl", tmp_path / "three.refl")
    ):
        table = table.select(table.get_flags(table.flags.integrated_prf))
        keys = map(tuple, np.column_stack([column(table, "bbox"), column(table, "miller_index")]))
        fits.append(dict(zip(keys, np.transpose(intensities(table, "prf")), strict=True)))
    one, three = (np.array([own[key] for key in fits[0].keys() & fits[1].keys()]) for own in fits)
    assert len(one) > 0.95 * len(fits[0])  # DIALS splits the others between its jobs
    assert np.abs((one - three)[:, 0] / np.sqrt(one[:, 1])).max() < 0.05
