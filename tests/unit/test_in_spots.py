"""The share of ice among strong spots, and the ranges that keep the spot finder off it."""

import json

import numpy as np
import pytest

from dials_gmodel.ice.in_spots import judge_spots
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.jobs.commands import run_dials, run_ours
from dials_gmodel.io.merged.strong import read_strong
from dials_gmodel.simulate.scatter import RINGS
from validation.merged import from_rings


def lattice_spots(rng, cell, count):
    """Return 1/d of the strongest of some reflections, with the error of a centroid."""
    inv_d = np.linalg.norm(rng.integers(-40, 41, (40 * count, 3)) / cell, axis=1)
    strength = rng.exponential(np.exp(-15 * inv_d**2)) / (inv_d + 0.05)
    return rng.normal(inv_d[np.argsort(-strength)[:count]], 0.0003)


@pytest.mark.parametrize("share", [0, 0.05, 0.3, 0.6])
@pytest.mark.parametrize(("width", "shift"), [(0.0008, 0.0), (0.003, 0.01)])
def test_the_share_of_ice_beside_two_lattices(rng, share, width, shift):
    cells = (57, 68, 83), (78, 78, 37)
    crystal = np.concatenate([lattice_spots(rng, cell, 1500) for cell in cells])
    heights, count = np.array(list(RINGS.values())), round(crystal.size * share / (1 - share))
    ice = rng.normal(1 / rng.choice(list(RINGS), count, p=heights / heights.sum()), width)
    verdict = judge_spots(np.append(crystal, ice) * (1 + shift), 0.002)
    assert verdict.ice_share == pytest.approx(share, abs=0.05)
    assert verdict.ice == (share > 0) or share == 0.05


@pytest.mark.parametrize("sweep", ["insulin", "cysteine"])
@pytest.mark.parametrize(
    "stage", [("imported.expt", "strong.refl"), ("indexed.expt", "indexed.refl")]
)
def test_bare_real_sweeps_have_none(request, sweep, stage):
    folder = request.getfixturevalue(sweep)
    verdict = judge_spots(*read_strong(str(folder / stage[1]), [str(folder / stage[0])])[:2])
    assert (verdict.headline, verdict.ice_share) == ("No ice found.", 0)


@pytest.mark.parametrize("command", ["ice_report", "model_background"])
def test_the_ranges_keep_the_spot_finder_off_the_rings_alone(tiny, tmp_path, command):
    inputs = tiny / "imported.expt", tiny / "strong.refl"
    run_ours(command, *inputs, "output.phil=ice.phil", "output.json=out.json", cwd=tmp_path)
    run_dials("find_spots", inputs[0], "ice.phil", "nproc=1", cwd=tmp_path)
    before, after = (
        from_rings(read_strong(str(path), [str(inputs[0])]).inv_d)
        for path in (inputs[1], tmp_path / "strong.refl")
    )
    assert np.sum(after < 0.003) < 0.15 * np.sum(before < 0.003)
    assert np.sum(after > 0.02) == pytest.approx(np.sum(before > 0.02), rel=0.02)
    if command == "ice_report":
        table = read_reflections(str(tiny / "refined.refl"))
        unindexed = ~table.get_flags(table.flags.indexed).as_numpy_array()
        share = json.loads((tmp_path / "out.json").read_text())["ice_share"]
        assert share == pytest.approx(np.mean(unindexed & (before < 0.006)), abs=0.05)
