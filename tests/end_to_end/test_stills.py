"""Serial data, in each program that integrates them."""

import bz2
import copy
import json
import re
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from dials.array_family import flex
from dials.command_line import ssx_integrate
from dials.util.version import dials_version
from dxtbx.imageset import ImageSetFactory
from dxtbx.model import Experiment, GoniometerFactory, ScanFactory
from scipy import stats
from support import GMODEL, NO_PICTURES, TINY, real_still, seeded

from dials_gmodel.io.columns import column, flagged
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.io.spots import timed_spots
from dials_gmodel.io.sweeps import group_sweeps
from dials_gmodel.io.tables import observed_spots
from dials_gmodel.model.spots import Spots
from dials_gmodel.plugin import fitting
from dials_gmodel.simulate.commands import dials_command, run_dials, run_ours
from dials_gmodel.simulate.sweep import Simulation
from validation.agreement import summed
from validation.real_images import with_pixels
from validation.stills import (
    ICY_SHOTS,
    SHOTS,
    integrate_stills,
    score_stills,
    simulate_stills,
    still_errors,
)

RECIPE = seeded(SHOTS, detector="300K", distance_mm=110, frames=5, divergence_deg=0.075)


@pytest.fixture(scope="module")
def shots(once):
    return once("shots", lambda folder: simulate_stills(RECIPE, folder))


@pytest.mark.parametrize("shared_model", [False, True])
def test_each_shot_has_its_own_ice_and_jet(shots, tmp_path, shared_model):
    options = [GMODEL]
    if shared_model:
        run_ours("model_background", shots / "imported.expt", *NO_PICTURES, cwd=tmp_path)
        options.append("gmodel.model=background.pickle")
    integrate_stills(RECIPE, shots, tmp_path, *options)
    assert not list(tmp_path.glob("background_*"))
    error, on_ring = score_stills(Simulation(RECIPE), tmp_path)
    for place in (on_ring, ~on_ring):
        assert place.sum() > 300
        assert np.sqrt(np.mean(error[place] ** 2)) < 0.5
        assert abs(error[place].mean()) < 0.1


def test_zingers_and_spots_of_ice_are_taken_from_under_the_peaks(tmp_path):
    # Off the grainy rings, a stray spot is left where it is.
    recipe = seeded(ICY_SHOTS, frames=3, stray_spots_per_megapixel=0)
    truth = simulate_stills(recipe, tmp_path)
    log = integrate_stills(recipe, tmp_path, tmp_path, GMODEL)
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]
    z, counts, on_ring, value = still_errors(truth, tmp_path)
    for place in (on_ring, ~on_ring):
        weak, strong = z[place & (counts < np.median(counts))], place & (counts > 500)
        assert 0.8 < np.sqrt(np.mean(weak**2)) < 1.3
        assert np.sum(np.abs(weak) > 4) <= stats.binom.isf(1e-3, weak.size, 0.001)
        assert np.mean(value[strong] < 0.8 * counts[strong]) <= 0.01


@pytest.mark.parametrize("algorithm", ["stills", "ellipsoid"])
def test_ssx_integrate(shared, tmp_path, algorithm):
    real_still(shared).as_file(str(tmp_path / "indexed.expt"))
    inputs = "indexed.expt", shared / "stills" / "indexed_1.refl"
    options = (
        GMODEL,
        f"algorithm={algorithm}",
        "nproc=1",
        "prediction.d_min=2.5",
    )
    log = run_dials("ssx_integrate", *inputs, *options, "-v", cwd=tmp_path)
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["OK"]
    assert (tmp_path / "integrated_1.gmodel.json").exists()
    table = summed(tmp_path / "integrated_1.refl")
    assert np.mean(np.isin(column(table, "background.outcome"), [1, 2])) > 0.95
    assert not list(tmp_path.glob("*.pickle"))
    assert not [name for name in table.keys() if str(name).startswith("dials_gmodel")]  # noqa: SIM118
    ours, flat = map(float, re.search(r"± (\S+) \(flat \S+ ± (\S+)\)", log).groups())
    assert ours <= flat
    # The gain is measured, so declaring one changes nothing.
    run_dials("ssx_integrate", *inputs, *options, "summation.detector_gain=4", cwd=tmp_path)
    variances = (
        column(t, "intensity.sum.variance") for t in (table, summed(tmp_path / "integrated_1.refl"))
    )
    assert np.median(next(variances)) == pytest.approx(np.median(next(variances)), rel=0.02)


def test_stills_process(shared, tmp_path):
    known = "known_symmetry.space_group=P41212", "known_symmetry.unit_cell=57.8,57.8,150,90,90,90"
    indexer = ()
    if "3.12" in dials_version():  # Debian 12 lacks a library of the usual indexer
        indexer = "stills.indexer=sequences", "refinement_protocol.n_macro_cycles=1"
    image = shared / "stills" / "thau_3_2_0002.cbf.bz2"
    log = run_dials("stills_process", image, GMODEL, *known, *indexer, cwd=tmp_path)
    (table,) = map(summed, tmp_path.glob("*integrated.refl"))
    assert np.mean(np.isin(column(table, "background.outcome"), [1, 2])) > 0.95
    assert "dials_gmodel: OK" in log
    assert not list(tmp_path.glob("background_*"))


def test_a_bad_model_stops_ssx_integrate_with_a_short_message(shared, tmp_path):
    inputs = [shared / "stills" / f"indexed_1.{kind}" for kind in ("expt", "refl")]
    command = [*dials_command("ssx_integrate"), *inputs, GMODEL, "gmodel.model=absent.pickle"]
    result = subprocess.run(
        [*command, "algorithm=stills", "nproc=1"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode
    assert "absent.pickle does not exist" in result.stderr
    assert "Traceback" not in result.stderr
    assert "dials-support" not in result.stderr


def test_spots_with_no_z_are_masked_on_their_own_stills(shots, tmp_path):
    integrate_stills(RECIPE, shots, tmp_path, "background.algorithm=stock_glm")
    experiments = read_experiments(str(tmp_path / "integrated.expt"))
    table = read_reflections(str(tmp_path / "integrated.refl"))
    column(table, "xyzcal.px")[:, 2] = 0
    for number, experiment in enumerate(experiments):
        experiment.crystal = None
        experiment.imageset = sequence_of(shots, experiment, RECIPE.frames)
        experiment.scan = experiment.imageset.get_scan()[number : number + 1]
    (group,) = group_sweeps(experiments)
    seen = observed_spots("table", table, experiments, [group])
    spots = timed_spots(group, {number: [rows] for number, rows in seen.items()}, False)[0]
    assert list(np.bincount(Spots.of(spots).z0.astype(int))) == list(
        np.bincount(column(table, "id"))
    )


def sequence_of(folder, models, frames):
    """Return stills that share one imageset, as dials.import makes them."""
    numbers = list(range(1, frames + 1))
    scan = ScanFactory.make_scan((1, frames), 1.0, (0, 0), dict.fromkeys(numbers, 0.0))
    axis = GoniometerFactory.single_axis()
    template = str(folder / "images" / "image_#####.cbf")
    return ImageSetFactory.make_sequence(
        template, numbers, None, models.beam, models.detector, axis, scan, False
    )


def test_memory_is_linear_in_the_number_of_stills(shots):
    models, peaks = Simulation(TINY).experiments[0], []
    for frames in (500, 4000):
        imageset = sequence_of(shots, models, frames)
        scan, shared = imageset.get_scan(), {"beam": models.beam, "detector": models.detector}
        experiments = [
            Experiment(imageset=imageset, scan=scan[k : k + 1], **shared) for k in range(frames)
        ]
        tracemalloc.start()
        (group,) = group_sweeps(experiments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert [member.frames[0] for member in group.members] == list(range(frames))
    assert peaks[1] < 12 * peaks[0]


SSX = "indexed.expt", "indexed.refl", GMODEL, "nproc=1", "prediction.d_min=2.5"


@pytest.mark.parametrize("algorithm", ["stills", "ellipsoid"])
def test_a_dead_module_on_a_still_gives_no_confident_zeros(shared, tmp_path, algorithm):
    experiments = real_still(shared)
    source, counts = experiments[0].imageset.get_path(0), experiments[0].imageset.get_raw_data(0)
    counts = counts[0].as_numpy_array()
    counts[848:1043, 988:1475] = 0
    (tmp_path / "dead_0001.cbf").write_bytes(
        with_pixels(bz2.decompress(Path(source).read_bytes()), counts)
    )
    text = json.dumps(experiments.to_dict()).replace(source, str(tmp_path / "dead_0001.cbf"))
    (tmp_path / "indexed.expt").write_text(text)
    spots = read_reflections(str(shared / "stills" / "indexed_1.refl"))
    x, y, _ = column(spots, "xyzobs.px.value").T
    found = (x < 980) | (x > 1483) | (y < 840) | (y > 1051)
    spots.select(flex.bool(found)).as_file(str(tmp_path / "indexed.refl"))
    log = run_dials("ssx_integrate", *SSX, f"algorithm={algorithm}", cwd=tmp_path)
    assert re.findall(r"^dials_gmodel: (\w+)", log, re.M) == ["WARNING"]
    assert "\nLeft out: " in log
    table = read_reflections(str(tmp_path / "integrated_1.refl"))
    x, y, _ = column(table, "xyzcal.px").T
    dead, kept = (x > 993) & (x < 1470) & (y > 853) & (y < 1038), flagged(table, "integrated")
    assert dead.sum() > 10
    assert not kept[dead].any()
    assert kept[~dead].sum() > 0.95 * np.sum(
        ~dead
        & (column(table, "intensity.sum.variance") > 0)
        & ~flagged(table, "failed_during_summation")
    )


TWO_RUNS = """
import os
from dials.command_line.ssx_integrate import run
for folder in "ab":
    os.chdir(f"../{folder}")
    run()
"""


def test_a_verdict_is_named_after_its_table_in_each_run_of_one_process(shared, tmp_path):
    """That is how xia2.ssx integrates its batches."""
    for name in "ab":
        (folder := tmp_path / name).mkdir()
        real_still(shared).as_file(str(folder / "indexed.expt"))
        shutil.copy(shared / "stills" / "indexed_1.refl", folder / "indexed.refl")
    subprocess.run(
        [sys.executable, "-c", TWO_RUNS, *SSX, "algorithm=stills"], cwd=folder, check=True
    )
    assert [path.name for path in tmp_path.glob("*/*.gmodel.json")] == [
        "integrated_1.gmodel.json"
    ] * 2


def test_the_other_lattices_of_a_still_are_its_neighbours(shared, tmp_path, monkeypatch):
    """The second crystal is the first, turned about the beam."""
    experiments, table = (
        real_still(shared),
        read_reflections(str(shared / "stills" / "indexed_1.refl")),
    )
    first = (alone := real_still(shared))[0]  # appending to a list moves what it holds
    other = copy.copy(alone[0])
    other.crystal, other.identifier = copy.deepcopy(first.crystal), "other"
    other.crystal.rotate_around_origin(first.beam.get_unit_s0(), 20)
    experiments.append(other)
    experiments.as_file(str(tmp_path / "indexed.expt"))
    twice = table.copy()
    twice["id"] = flex.int(len(table), 1)
    twice.clean_experiment_identifiers_map()
    twice.experiment_identifiers()[1] = "other"
    table.extend(twice)
    table.as_file(str(tmp_path / "indexed.refl"))

    seen, plan_stills = [], fitting.plan_stills
    monkeypatch.setattr(
        fitting, "plan_stills", lambda *a: seen.append((plan_stills(*a), a[2])) or seen[-1][0]
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        flex.reflection_table, "background_algorithm", flex.reflection_table.background_algorithm
    )
    ssx_integrate.run([*SSX, "algorithm=stills"])
    (plan, own), panel = seen[0], first.detector[0]
    beam = complex(*panel.get_beam_centre_px(first.beam.get_s0()))
    own, theirs = (
        Spots.of(s).x_px + 1j * Spots.of(s).y_px - beam for s in (own, plan[0].spots[len(own) :])
    )
    apart = min(
        np.median(np.abs(own[:, None] * np.exp(1j * np.radians(turn)) - theirs).min(axis=1))
        for turn in (-20, 20)
    )
    assert apart < 2
