"""A cracked crystal on ice of single crystals, through dials.integrate and dials.scale."""

import re
import subprocess
import sys

import numpy as np
import pytest
from support import GMODEL, copy_refined

from dials_gmodel.validation.damage import D_MIN, damaged
from dials_gmodel.validation.merged import Harm
from dials_gmodel.validation.twins import process

TWIN, ICY = damaged("cracked", "none"), damaged("cracked", "rime")
# The spots are learned to be narrow, round and all alike.
SABOTAGED = """
from dials.command_line.integrate import run
from dials_gmodel.modelling.check import examine
learn = examine.learn_shapes
def sabotaged(samples):
    shapes = learn(samples)
    plain = shapes.unknown()
    moments = 0.25 * plain.moments
    return plain._replace(moments=moments, uncertainty=0 * plain.uncertainty, spots=shapes.spots)
examine.learn_shapes = sabotaged
run()
"""


@pytest.fixture(scope="module")
def twin(once):
    return once("cracked_twin", lambda folder: process(TWIN, folder, "ours"))


@pytest.fixture(scope="module")
def icy(once, twin):
    return once("cracked", lambda folder: process(ICY, folder, "ours", twin))


def test_a_cracked_crystal_keeps_its_spots(icy, twin):
    stock, ours = (process(ICY, icy, way, twin) for way in ("stock", "ours"))
    assert ours.r_on_rings < 0.5 * stock.r_on_rings
    assert ours.outer_ratio == pytest.approx(process(TWIN, twin, "ours").outer_ratio, abs=0.02)
    assert ours.anomalous_cc > stock.anomalous_cc - 0.01
    harm = Harm.of(icy / "ours.refl", twin / "ours.refl")
    assert harm.lose_a_fifth <= 0.01
    assert harm.moved_off_rings <= 0.002
    log = (icy / "ours.log").read_text(encoding="utf-8")
    assert "other real spots, added to empty boxes on rings" in log
    assert "harmed real spots" not in log
    assert "Error model details" in (icy / "ours_scaled.log").read_text(encoding="utf-8")


def test_spots_on_the_grains_are_kept_out_of_the_reference_profiles(icy, twin):
    def references(folder):
        log = (folder / "ours.log").read_text(encoding="utf-8")
        rows = re.findall(r"^\|.*\| True .*\| +(\d+) \|$", log, re.M)
        return np.array(rows, int)

    assert references(icy).size == references(twin).size > 0
    assert 0.4 < references(icy).sum() / references(twin).sum() < 0.85


def test_the_self_check_notices_wrong_shapes_and_steps_back(icy, twin, tmp_path):
    inputs = "refined.expt", "refined.refl", GMODEL, f"prediction.d_min={D_MIN}", "nproc=1"
    command = [sys.executable, "-c", SABOTAGED, *inputs, "sigma_m_algorithm=basic"]
    log = subprocess.check_output(command, cwd=copy_refined(icy, tmp_path), encoding="utf-8")
    assert "Warning: Removing ice harmed real spots" in log
    assert Harm.of(tmp_path / "integrated.refl", twin / "ours.refl").lose_a_fifth < 0.03
