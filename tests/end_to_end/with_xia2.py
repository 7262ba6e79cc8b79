"""Tests that need xia2. scripts/test-xia2 runs them, and prints what they measure."""

import bz2
import dataclasses
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from support import GMODEL, real_still, seeded

from dials_gmodel.command_line.phil_file import phil_file
from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import last_integrations, read_reflections
from dials_gmodel.simulate.commands import integrate, run_ours
from dials_gmodel.simulate.grains import Grains
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.sweep import simulate_sweep
from validation.agreement import summed
from validation.damage import ICE, SOUND
from validation.merged import RING_SHELL, from_rings
from validation.real_images import uniform_rings, with_pixels


def run(*command, cwd):
    """Without CCP4, xia2 runs through scaling and stops at freerflag."""
    (empty := cwd / "ccp4").mkdir(exist_ok=True)
    environment = {"CCP4": str(empty), "CCP4_SCR": str(empty)} | os.environ
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    return result.stdout + result.stderr


def fitted(path):
    """Return the fitted intensity, 1/d and removal of each whole reflection, by its place."""
    table = read_reflections(str(path))
    table = table.select(table.get_flags(table.flags.integrated_prf) & (table["partiality"] > 0.9))
    removed = column(table, "background.removed", 0)
    return (
        column(table, "xyzcal.px"),
        column(table, "intensity.prf.value"),
        1 / column(table, "d"),
        removed,
    )


def against_twin(path, twin):
    """Return the peaks on the rings that had a removal, and R on I there."""
    (xyz, value, inv_d, removed), (places, clear, _, _) = fitted(path), fitted(twin)
    distance, mate = KDTree(places).query(xyz)
    rows = (distance < 1) & (from_rings(inv_d) < RING_SHELL)
    return np.count_nonzero(removed[rows]), np.abs(value - clear[mate])[rows].sum() / clear[mate][
        rows
    ].sum()


def test_xia2_gives_the_whole_method_on_grainy_ice(tmp_path):
    twin = seeded(SOUND, frames=60, anomalous=0.0)
    simulate_sweep(twin, tmp_path / "twin")
    integrate(tmp_path / "twin", "ours", GMODEL, "prediction.d_min=1.9")
    simulate_sweep(dataclasses.replace(twin, **ICE["rime"]), tmp_path)
    (work := tmp_path / "xia2").mkdir()
    known = "space_group=P23", "unit_cell=44,44,44,90,90,90", "d_min=1.9"
    ours = f"dials.integrate.phil_file={phil_file()}"
    log = run("xia2", "pipeline=dials", ours, *known, tmp_path / "images", cwd=work)
    assert list(work.glob("*/scale/*scaled.refl")), log[-3000:]
    integration = max(work.glob("*/*/*/integrate/*dials.integrate*.log"), key=os.path.getmtime)
    assert "No reference profiles are written" in integration.read_text()
    assert "dials_gmodel: OK" in integration.read_text()
    scaling = max(work.glob("*/scale/*dials.scale.log"), key=os.path.getmtime).read_text()
    assert "the error model is corrected" in scaling

    integrate(tmp_path, "direct", GMODEL, "prediction.d_min=1.9")
    integrate(tmp_path, "stock", "background.algorithm=stock_glm", "prediction.d_min=1.9")
    tables = last_integrations(work)[0], tmp_path / "direct.refl", tmp_path / "stock.refl"
    xia2, direct, stock = found = [
        against_twin(path, tmp_path / "twin" / "ours.refl") for path in tables
    ]
    for name, (removals, r) in zip(("xia2", "dials.integrate", "stock"), found, strict=True):
        print(f"\n{name}: {removals} peaks with a removal; R against the twin {r:.1%}", end="")
    assert xia2[0] > 0.9 * direct[0]
    assert xia2[1] < min(1.2 * direct[1], 0.6 * stock[1])
    run_ours("compare", work, "output.json=out.json", cwd=tmp_path)
    assert json.loads((tmp_path / "out.json").read_text())["better"] == "gmodel"


def through_xia2_ssx(shared, folder, image, *options):
    """Debian 12's DIALS cannot index stills, so that step's result is put in its place."""
    folder.mkdir()
    experiments, indexed = real_still(shared), shared / "stills" / "indexed_1.expt"
    text = json.dumps(experiments.to_dict()).replace(
        experiments[0].imageset.get_path(0), str(image)
    )
    command = "xia2.ssx", f"image={image}", "nproc=1", "d_min=2.0", f"reference_geometry={indexed}"
    command += "space_group=P41212", "unit_cell=57.8,57.8,150,90,90,90", *options
    run(*command, "steps=find_spots", cwd=folder)
    (folder / "batch_1" / "indexed.expt").write_text(text)
    shutil.copy(indexed.with_suffix(".refl"), folder / "batch_1" / "indexed.refl")
    log = run(*command, "steps=integrate", cwd=folder)
    table = folder / "batch_1" / "integrated_1.refl"
    assert table.exists(), log[-3000:]
    return summed(table)


def test_xia2_ssx_on_a_real_still_with_grainy_ice_added(shared, tmp_path):
    (still,) = real_still(shared)
    source, rings = Path(still.imageset.get_path(0)), uniform_rings(still, 8, 0.003)
    beam = still.detector[0].get_beam_centre_px(still.beam.get_s0())
    ice, counts = (rings / 2).astype(np.float32), still.imageset.get_raw_data(0)[0].as_numpy_array()
    recipe = Recipe(frames=1, step_deg=0.0, grain_share=0.5, grains_per_frame=1500)
    Grains(recipe, lambda _: rings * (rings > 0.01), beam).add_to(ice, 0)
    counts += (counts >= 0) * np.random.default_rng(0).poisson(ice).astype(np.int32)
    (icy := tmp_path / "icy_0001.cbf").write_bytes(
        with_pixels(bz2.decompress(source.read_bytes()), counts)
    )

    errors, phil = [], f"integration.phil={phil_file()}"
    for name, options in (("ours", [phil]), ("stock", [])):
        tables = [
            through_xia2_ssx(shared, tmp_path / f"{name}{k}", image, *options)
            for k, image in enumerate((source, icy))
        ]
        distance, mate = KDTree(column(tables[0], "xyzcal.px")).query(
            column(tables[1], "xyzcal.px")
        )
        rows = (distance < 1) & (from_rings(1 / column(tables[1], "d")) < RING_SHELL)
        before, after = (column(table, "intensity.sum.value") for table in tables)
        errors.append(np.abs(after - before[mate])[rows].mean())
        print(f"\nxia2.ssx, {name}: ice moves {rows.sum()} sums by {errors[-1]:.1f} counts", end="")
    assert (tmp_path / "ours1" / "batch_1" / "integrated_1.gmodel.json").exists()
    assert errors[0] < 0.6 * errors[1]
