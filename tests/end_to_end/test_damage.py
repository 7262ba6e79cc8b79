"""A cracked crystal on ice of single crystals, through dials.integrate and dials.scale."""

import re
import subprocess
import sys

import pytest
from support import GMODEL, copy_refined, seeded

from validation.damage import D_MIN, damaged
from validation.merged import Harm
from validation.twins import process

TWIN, ICY = (seeded(damaged("cracked", ice)) for ice in ("none", "rime"))
# The spots are learned to be narrow, round and all alike.
SABOTAGED = """
from dials.command_line.integrate import run
from dials_gmodel.calibrate import examine
learn = examine.learn_shapes
def sabotaged(*samples):
    shapes = learn(*samples)
    plain = shapes.unknown()
    return plain._replace(moments=0.25 * plain.moments, spots=shapes.spots)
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
    assert "Ice rings, grainy: 3.90, 3.67, 3.44" in log
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]
    assert "Error model details" in (icy / "ours_scaled.log").read_text(encoding="utf-8")


def test_specks_that_make_no_ring_are_removed(twin, tmp_path):
    quality = process(seeded(damaged("cracked", "specks")), tmp_path, "ours", twin)
    assert "Single spots of ice lie at" in (tmp_path / "ours.log").read_text(encoding="utf-8")
    assert "Single spots" not in (twin / "ours.log").read_text(encoding="utf-8")
    assert quality.r_on_rings < 1.3 * process(TWIN, twin, "ours").r_on_rings


def test_the_self_check_notices_wrong_shapes_and_removes_nothing(icy, twin, tmp_path):
    inputs = "refined.expt", "refined.refl", GMODEL, f"prediction.d_min={D_MIN}", "nproc=1"
    command = [sys.executable, "-c", SABOTAGED, *inputs, "sigma_m_algorithm=basic"]
    log = subprocess.check_output(command, cwd=copy_refined(icy, tmp_path), encoding="utf-8")
    assert "Removing ice would harm real spots" in log.split("dials_gmodel: WARNING. ")[1]
    assert Harm.of(tmp_path / "integrated.refl", twin / "ours.refl").lose_a_fifth < 0.03
