"""The audit of a finished table, on observations that are drawn here."""

import numpy as np
import pytest

from dials_gmodel.ice_rings import strong_spacings
from dials_gmodel.report.audit import Observations, ring_problems, sweep_problems

UNIQUE, MATES, SIGMA = 15_000, 4, 4.0
RINGS = strong_spacings()


def observed(rng):
    """A weak crystal, whose reflections average 3 photons at 2 Å."""
    inv_d = np.repeat(0.6 * rng.uniform(size=UNIQUE) ** (1 / 3), MATES)
    true = np.repeat(rng.exponential(size=UNIQUE), MATES) * 900 * np.exp(-23 * inv_d**2)
    variance, ones = SIGMA**2 + true, np.ones(true.size)
    value = rng.normal(true, variance**0.5)
    sums = rng.normal(value, SIGMA), variance + SIGMA**2
    offset, image = rng.normal(0, 0.3, (3, true.size)), rng.integers(1, 73, true.size)
    return Observations(inv_d, image, value, variance, ones, *sums, 0 * ones, offset, 3 * ones)


def problems(seen):
    return {p.kind: p for p in (*ring_problems(seen, RINGS), *sweep_problems(seen))}


def on_rings(seen):
    return np.abs(seen.inv_d[:, None] - RINGS).min(axis=1) < 0.004


@pytest.mark.parametrize("draw", range(10))
def test_a_sound_table_passes(seed, draw):
    assert not problems(observed(np.random.default_rng([seed, draw])))


def test_ice_spots_that_were_kept_as_peaks(rng):
    seen = observed(rng)
    ice = on_rings(seen) * (rng.uniform(size=seen.value.size) < 0.01) * 300
    found = problems(seen._replace(value=seen.value + ice, variance=seen.variance + ice))
    assert {2.25, 2.07, 1.92} <= {round(d, 2) for d in found["ice_spots"].rings}


@pytest.mark.parametrize(("factor", "kind"), [(1.8, "rings_too_high"), (0.3, "rings_too_low")])
def test_a_biased_ring(rng, factor, kind):
    seen = observed(rng)
    assert kind in problems(seen._replace(value=seen.value * np.where(on_rings(seen), factor, 1)))


def test_frames_are_named(rng):
    seen = observed(rng)
    seen.offset[2, seen.image == 20] += 1
    seen.value[seen.image == 40] *= 0.7
    seen.removed[(seen.image == 60) & on_rings(seen)] = 1e4
    found = {kind: problem.images for kind, problem in problems(seen).items()}
    assert found == {"displaced": (20,), "fit": (40,), "removed": (60,)}


def test_a_slow_drift_is_no_jolt_and_a_shell_of_bad_fits_is_named(rng):
    seen = observed(rng)
    seen.offset[0] += seen.image / 30
    seen.value[seen.inv_d < 0.15] *= 1.3
    (problem,) = problems(seen).values()
    assert problem.kind == "fit"
    assert min(problem.rings) > 1 / 0.2
