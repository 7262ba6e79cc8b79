import dataclasses

import numpy as np
import pytest
from support import SEED

from dials_gmodel.ice import twinning
from dials_gmodel.ice.against_flanks import find_spots
from dials_gmodel.ice.comparison import compare
from dials_gmodel.ice.dataset import Measured, normalised, trend
from dials_gmodel.ice.icefinder import icefinder, in_ice_ranges
from dials_gmodel.ice.in_images import judge_rings
from dials_gmodel.ice.in_intensities import judge_intensities, weakest_ring
from dials_gmodel.ice.resolution import Limits
from dials_gmodel.ice_rings import AUSPEX_RANGES, ice_rings
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.io.merged.observations import Choice, Observations, merge
from dials_gmodel.model.background import Ring
from dials_gmodel.simulate.scatter import RINGS
from validation.intensities import (
    ring_bias,
    twin_fraction_from_l,
    twin_fraction_from_moment,
    wilson_mtz,
    with_ice,
)
from validation.merged import from_rings

# Model-labelled, from plots of intensity against resolution.
ICY = ["3kyi.mtz", "3t5o.mtz", "a71ev2a_x3186.mtz", "cdk1_cyclinB_cks2.mtz"]
CLEAN = ["5usx.mtz", "x4wide.mtz", "hewl_ssad.mtz", "1l2h.mtz", "3k0n.mtz", "4hg7-sf.cif"]
CLEAN += ["gamma_mergedForMakingCif.mtz"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("wilson") / "clean.mtz")
    wilson_mtz((70, 80, 90, 90, 90, 90), "P212121", 1.8, seed=SEED).write_to_file(path)
    return read_dataset(path)


def subset(data, rows):
    fields = {n: getattr(data, n)[rows] for n in ("hkl", "inv_d", "epsilon", "centric")}
    return dataclasses.replace(
        data, intensity=Measured(*(a[rows] for a in data.intensity)), **fields
    )


def times(data, factor):
    return dataclasses.replace(
        data, intensity=Measured(data.intensity.value * factor, data.intensity.sigma)
    )


@pytest.mark.parametrize("name", ICY + CLEAN)
def test_real_sets(shared, name):
    verdict = judge_intensities(read_dataset(str(shared / "merged" / name)))
    assert verdict.ice == (name in ICY)
    assert bool(verdict.of_kind("ice")) == verdict.ice
    assert not verdict.of_kind("other") + verdict.of_kind("cut") + verdict.of_kind("deficit")


@pytest.mark.parametrize(("factor", "least"), [(0.55, 7), (0.8, 5)])
@pytest.mark.parametrize("where", ["crests", "published ranges"])
def test_a_deficit_on_the_rings_is_named(shared, factor, least, where):
    found = 0
    for name in CLEAN:
        data = read_dataset(str(shared / "merged" / name))
        on = from_rings(data.inv_d) < 0.004 if where == "crests" else in_ice_ranges(data.inv_d)
        value, sigma = data.best_intensity()
        lowered = Measured(value * np.where(on, factor, 1), sigma)
        verdict = judge_intensities(dataclasses.replace(data, intensity=lowered))
        found += verdict.headline.startswith("Too much was subtracted")
        assert not any("wavelength" in remark for remark in verdict.remarks)
        assert "background.algorithm=gmodel" not in verdict.advice
    assert found >= least


@pytest.mark.parametrize("spoiled", [0.0, 0.05])
def test_spots_of_ice_show_in_equivalents_before_they_show_in_means(clean, rng, spoiled):
    hkl, true = np.repeat(clean.hkl, 4, axis=0), np.repeat(clean.intensity.value.clip(0), 4)
    sigma = np.sqrt(true + np.median(true))
    hit = (from_rings(np.repeat(clean.inv_d, 4)) < 0.002) & (rng.uniform(size=true.size) < spoiled)
    columns = {
        "I": rng.normal(true, sigma) + hit * rng.choice([-6, 6], true.size) * sigma,
        "S": sigma,
    }
    choices = [Choice(True, (("I", "S"),))]
    rows = Observations("arrays", hkl, choices, columns.get, clean.cell, clean.hall_symbol)
    verdict = judge_intensities(merge("arrays", rows))
    assert not verdict.of_kind("ice")
    assert verdict.ice == bool(verdict.of_kind("scatter")) == bool(spoiled)


def test_gmodel_is_not_advised_for_its_own_data(clean):
    verdict = judge_intensities(dataclasses.replace(with_ice(clean, 1.0), by_gmodel=True))
    assert verdict.ice
    assert "background.algorithm" not in verdict.advice


def test_cut_shells_of_4puc(shared):
    cuts = judge_intensities(read_dataset(str(shared / "merged" / "4puc_K.mtz"))).of_kind("cut")
    assert len(cuts) == 6
    assert all(cut.d_min < ring.d < cut.d_max for cut, ring in zip(cuts, ice_rings(), strict=False))


@pytest.mark.parametrize(
    ("name", "kind", "published"),
    [("3kyi.mtz", "intensity", 11.3), ("3kyi.mtz", "amplitude", 22.6),
     ("cdk1_cyclinB_cks2.mtz", "intensity", 4.2), ("cdk1_cyclinB_cks2.mtz", "amplitude", 12.6),
     ("3k0n.mtz", "intensity", 3.0)],
)  # fmt: skip
def test_icefinder_agrees_with_auspex(shared, name, kind, published):
    data = read_dataset(str(shared / "merged" / name))
    scores = icefinder(data.inv_d, getattr(data, kind).value)
    assert max(scores.largest(*r) for r in AUSPEX_RANGES) == pytest.approx(published, rel=0.15)


def test_the_ring_table_lies_in_the_published_ranges():
    for ring in ice_rings():
        assert any(low - 0.002 < ring.d < high + 0.002 for high, low in AUSPEX_RANGES), ring


def test_anisotropy_and_translational_symmetry_raise_no_alarm(clean, rng):
    h, k, el = clean.hkl.T
    for _ in range(8):
        shuffled = times(clean, rng.lognormal(0, 0.5, h.size))
        distorted = np.exp(-25 * (el / 90) ** 2) * (
            1 + 0.9 * np.cos(2 * np.pi * (0.5 * h + 0.13 * k))
        )
        verdict = judge_intensities(times(shuffled, distorted))
        assert not any(finding.flagged for finding in verdict.findings)


@pytest.mark.parametrize(
    ("rings", "form"), [(RINGS, "hexagonal"), ({3.669: 1, 2.249: 1, 1.918: 1}, "cubic")]
)
def test_the_form_of_the_ice(clean, rings, form):
    verdict = judge_intensities(with_ice(clean, 0.5, rings))
    assert (verdict.ice, verdict.form, verdict.remarks) == (True, form, [])


@pytest.mark.parametrize("shift", [-0.04, -0.01, 0.025])
def test_shifted_rings_are_reported(clean, shift):
    verdict = judge_intensities(
        with_ice(clean, 0.6, {d * (1 + shift): h for d, h in RINGS.items()})
    )
    assert verdict.ice
    assert verdict.shift == pytest.approx(shift, abs=0.002)
    assert len(verdict.remarks) == 1
    assert "wavelength" in verdict.remarks[0]


def test_rock_salt_is_not_ice(clean):
    verdict = judge_intensities(with_ice(clean, 1.0, {2.82: 1, 1.994: 0.6}))
    assert not verdict.ice
    assert [f.details["d"] for f in verdict.of_kind("other")] == pytest.approx(
        [2.82, 1.994], abs=0.01
    )


def test_data_short_of_the_first_ring_cannot_tell(clean):
    verdict = judge_intensities(subset(clean, clean.inv_d < 1 / 4.2))
    assert not verdict.ice
    assert verdict.headline.startswith("Cannot tell: the data end at 4.20 Å")


def test_comparison_says_what_became_of_each_ring(clean):
    before = judge_intensities(with_ice(clean, 1, {3.669: 1, 2.249: 1, 2.072: 1, 1.918: 0.3}))
    after = with_ice(clean, 1, {2.072: 1, 1.918: 2})
    after = judge_intensities(subset(after, np.abs(after.inv_d - 1 / 2.249) > 0.006))
    outcomes = {round((c.d_max + c.d_min) / 2, 2): c.outcome for c in compare(before, after)}
    expected = {3.67: "improved: gone", 2.25: "cut out", 2.07: "unchanged", 1.92: "worse"}
    assert expected.items() <= outcomes.items()


@pytest.mark.parametrize("alpha", [0.0, 0.15, 0.5])
def test_twinning_statistics(clean, rng, alpha):
    a, b = rng.exponential(size=(2, len(clean.hkl))) * clean.epsilon
    data = dataclasses.replace(clean, intensity=Measured((1 - alpha) * a + alpha * b, 0 * a))
    tolerance = 0.02 if alpha < 0.5 else 0.12  # both statistics are flat about a perfect twin
    moment = twinning.fourth_moments(data).observed.mean()
    assert twin_fraction_from_moment(moment) == pytest.approx(alpha, abs=tolerance)
    mean_l = twinning.l_values(data).mean()
    assert twin_fraction_from_l(mean_l) == pytest.approx(alpha, abs=tolerance)


def test_noise_raises_the_fourth_moment_as_expected(clean, rng):
    noisy = rng.normal(rng.exponential(size=len(clean.hkl)), 0.8) * clean.epsilon
    moments = twinning.fourth_moments(
        dataclasses.replace(clean, intensity=Measured(noisy, 0.8 * clean.epsilon))
    )
    assert moments.expected.mean() == pytest.approx(2.64, abs=0.05)
    assert moments.observed.mean() == pytest.approx(2.64, abs=0.08)


@pytest.mark.parametrize(
    ("spacings", "ice", "shift"),
    [([3.67, 2.25], True, 0), ([4.02, 3.78, 3.54, 2.32], True, 0.03), ([2.82, 1.99], False, 0)],
)
def test_rings_in_images(spacings, ice, shift):
    verdict = judge_rings([Ring(d, 0.003, 3, 1, 0.1, 1, 30) for d in spacings], (50, 1.5))
    assert verdict.ice == ice
    assert verdict.shift == pytest.approx(shift, abs=0.003)
    assert len(verdict.of_kind("ice" if ice else "other")) == len(spacings)


def test_a_faint_ice_ring_a_little_out_of_place_is_not_called_salt():
    spacings = [3.883, 3.666, 2.246, 1.9203, 2.82]  # the last is rock salt's
    verdict = judge_rings([Ring(d, 0.001, 4, 0.2, 0.1, 1, 10) for d in spacings], (50, 1.5))
    assert [finding.details["d"] for finding in verdict.of_kind("other")] == [2.82]


def test_outliers_are_ice_spots_only_where_they_gather_at_ice(clean, rng):
    def with_outliers(rows):
        factor = np.ones(len(clean.hkl))
        factor[rows] = 80 / normalised(clean)[rows]
        return times(clean, factor)

    positive = np.flatnonzero(clean.intensity.value > 0)
    trials = (with_outliers(rng.choice(positive, rng.integers(1, 30))) for _ in range(150))
    assert not any(find_spots(data, 0.001)[1] for data in trials)
    at_ice = positive[
        np.abs(clean.inv_d[positive, None] - [1 / 3.66, 1 / 2.25]).min(axis=1) < 0.001
    ]
    rows = rng.choice(at_ice, 6, replace=False)
    verdict = judge_intensities(with_outliers(rows))
    assert verdict.ice
    assert {spot.hkl for spot in verdict.spots} == set(map(tuple, clean.hkl[rows]))


def test_a_slight_ring_gets_other_advice_than_a_severe_one(clean):
    slight, severe = (judge_intensities(with_ice(clean, size)) for size in (0.12, 1.5))
    assert (slight.ice, slight.severity, severe.severity) == (True, "slight", "severe")
    assert slight.advice != severe.advice


def test_an_all_clear_needs_the_power_to_see_ice(shared, clean):
    small = judge_intensities(read_dataset(str(shared / "awkward" / "small_icy.mtz")))
    assert small.headline.startswith("Cannot tell: 440 reflections are too few")
    for name in CLEAN:
        verdict = judge_intensities(read_dataset(str(shared / "merged" / name)))
        assert verdict.headline == "No ice found."
    assert judge_intensities(clean).weakest_ring < 0.1


@pytest.mark.parametrize("size", [3000, 10_000])
def test_the_weakest_ring_that_is_claimed_is_seen(clean, rng, size):
    sets = [subset(clean, rng.choice(len(clean.hkl), size, replace=False)) for _ in range(10)]
    seen = [judge_intensities(with_ice(data, weakest_ring(data))).ice for data in sets]
    assert sum(seen) >= 8


@pytest.mark.parametrize("size", [3, 10, 30])
@pytest.mark.parametrize("width", [0.0012, 0.003, 0.005])
def test_heavy_ice_casts_no_doubt_on_the_wavelength(clean, rng, size, width):
    value, sigma = clean.intensity
    rings = trend(clean.inv_d, value) * size * ring_bias(clean.inv_d, RINGS, width)
    rings *= rng.exponential(size=value.size)
    verdict = judge_intensities(
        dataclasses.replace(clean, intensity=Measured(value + rings, sigma))
    )
    assert verdict.ice
    assert not any("wavelength" in remark for remark in verdict.remarks)


def test_ice_flatters_the_resolution_limit(clean, rng):
    mean = 1000 * np.exp(-25 * clean.inv_d**2)
    # CC½ is 0.3 where the variance of the intensities is 6/7 of that of the noise.
    sigma = np.full(mean.size, 1000 * np.exp(-25 / 2.4**2) / (6 / 7) ** 0.5)
    ice = (from_rings(clean.inv_d) < 0.003) * sigma * rng.exponential(8, mean.size)
    value = rng.normal(rng.exponential(mean) + ice, sigma)
    data = dataclasses.replace(clean, intensity=Measured(value, sigma))
    limits = Limits.of(data, judge_intensities(data))
    assert limits.without_rings == pytest.approx(2.4, abs=0.06)
    assert limits.usual < 2.28
