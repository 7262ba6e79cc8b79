"""Tests that need xia2. scripts/test-xia2 runs them."""

import json
import os
import shutil
import subprocess

import numpy as np
from dxtbx.model import MosaicCrystalSauter2014
from support import seeded

from dials_gmodel.command_line.phil_file import phil_file
from dials_gmodel.host.inputs import read_experiments
from dials_gmodel.host.jobs.commands import run_ours
from dials_gmodel.host.reflections.columns import column
from dials_gmodel.testing.simulate.sweep import Simulation
from dials_gmodel.testing.validation.agreement import summed
from dials_gmodel.testing.validation.damage import damaged


def run(*command, cwd):
    """Without CCP4, xia2 runs through scaling and stops at freerflag."""
    (empty := cwd / "ccp4").mkdir(exist_ok=True)
    environment = {"CCP4": str(empty), "CCP4_SCR": str(empty)} | os.environ
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    return result.stdout + result.stderr


def test_xia2_scales_an_icy_sweep_and_its_folder_can_be_compared(tmp_path):
    recipe = seeded(damaged("round", "smooth"), ice=2.0, anomalous=0.0)
    Simulation(recipe).write_images(tmp_path / "images")
    (work := tmp_path / "xia2").mkdir()
    known = "space_group=P23", "unit_cell=44,44,44,90,90,90", "d_min=1.9"
    ours = f"dials.integrate.phil_file={phil_file()}"
    log = run("xia2", "pipeline=dials", ours, *known, tmp_path / "images", cwd=work)
    assert list(work.glob("*/scale/*scaled.refl")), log[-3000:]
    integration = max(work.glob("*/*/*/integrate/*dials.integrate*.log"), key=os.path.getmtime)
    assert "gmodel from dials_gmodel" in integration.read_text()
    scaling = max(work.glob("*/scale/*dials.scale.log"), key=os.path.getmtime).read_text()
    assert "the error model is corrected" in scaling
    assert "dials_gmodel: OK" in integration.read_text()
    run_ours("compare", work, "output.json=out.json", cwd=tmp_path)
    assert json.loads((tmp_path / "out.json").read_text())["better"] == "gmodel"


def test_xia2_ssx(shared, tmp_path):
    """Debian 12's DIALS cannot index stills, so that step's result is put in its place."""
    indexed = shared / "stills" / "indexed_1.expt"
    experiments = read_experiments(str(indexed))
    experiments[0].crystal = crystal = MosaicCrystalSauter2014(experiments[0].crystal)
    crystal.set_half_mosaicity_deg(0.05)
    crystal.set_domain_size_ang(3000)
    command = "xia2.ssx", f"image={experiments[0].imageset.get_path(0)}", "nproc=1", "d_min=2.5"
    command += "space_group=P41212", "unit_cell=57.8,57.8,150,90,90,90"
    command += f"reference_geometry={indexed}", f"integration.phil={phil_file()}"
    run(*command, "steps=find_spots", cwd=tmp_path)
    experiments.as_file(str(tmp_path / "batch_1" / "indexed.expt"))
    shutil.copy(indexed.with_suffix(".refl"), tmp_path / "batch_1" / "indexed.refl")
    log = run(*command, "steps=integrate", cwd=tmp_path)
    tables = list(tmp_path.glob("batch_1/integrated*.refl"))
    assert tables, log[-3000:]
    assert np.mean(np.isin(column(summed(tables[0]), "background.outcome"), [1, 2])) > 0.95
