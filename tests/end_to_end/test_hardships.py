"""Spots that are not where, when or how they were expected, through dials.integrate."""

import dataclasses
import json
import re

import pytest
from support import GMODEL, QUICK, slow

from dials_gmodel.simulate.commands import integrate
from dials_gmodel.simulate.sweep import Simulation, simulate_sweep
from validation.damage import D_MIN
from validation.hardships import Losses, hardship


def integrated(recipe, folder):
    simulate_sweep(recipe, folder)
    log = integrate(folder, "ours", GMODEL, *QUICK[1:], f"prediction.d_min={D_MIN}")
    assert "RuntimeWarning" not in log
    return log, Losses.of(Simulation(dataclasses.replace(recipe, ice=0.0)), folder / "ours.refl")


def test_with_no_ice_sharp_and_jolted_spots_are_kept_and_the_jolt_is_named(tmp_path, seed):
    jolted = dataclasses.replace(hardship("sharp", seed), frames=16, jolts=((11, 2.0, 0.0),))
    log, losses = integrated(jolted, tmp_path)
    assert max(losses.at_any_sigma) <= 2
    (line,) = re.findall(r"^dials_gmodel: .*", log, re.M)
    assert line.startswith("dials_gmodel: WARNING. Spots are displaced on image(s): 12. Leave")
    verdict = json.loads((tmp_path / "ours.gmodel.json").read_text())
    assert (verdict["status"], verdict["verdict"]) == ("WARNING", line)
    assert [(p["kind"], p["images"]) for p in verdict["problems"]] == [("displaced", [12])]


@pytest.mark.parametrize("name", [slow("late on rime"), "sharp, jolted and late on frost"])
def test_on_grains_no_spot_is_lost_with_confidence(tmp_path, seed, name):
    log, losses = integrated(dataclasses.replace(hardship(name, seed), frames=30), tmp_path)
    assert int(re.search(r"removed from under (\d+)", log)[1]) > 200
    assert max(losses.confident) <= 2
    assert "dials_gmodel: WARNING" in log
