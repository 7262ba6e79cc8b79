import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from support import GMODEL, QUICK, assert_same_intensities, refusal, slow

from dials_gmodel.io.columns import column
from dials_gmodel.io.model_file import load_models, save_models
from dials_gmodel.simulate.commands import dials_command, integrate, run_dials
from validation.agreement import summed
from validation.real_images import rewrite_images
from validation.scoring import score

INPUTS = ("refined.expt", "refined.refl")
SPAWNED = """
import multiprocessing
from dials.command_line.integrate import run
multiprocessing.set_start_method("spawn", force=True)
run()
"""
IN_ONE_BATCH = """
import pickle, dials.util.mp
from dials.command_line.integrate import run
stock = dials.util.mp.multi_node_parallel_map
def as_on_a_node(function, items, *args, **options):
    return stock(function, pickle.loads(pickle.dumps(list(items))), *args, **options)
dials.util.mp.multi_node_parallel_map = as_on_a_node
run()
"""


def test_one_parameter_is_enough(one_step, tiny_truth):
    (saved,) = one_step.glob("background_*.pickle")
    assert f"Saved the background model to {saved}" in (one_step / "gmodel.log").read_text()
    assert score(tiny_truth, one_step / "gmodel.expt", one_step / "gmodel.refl").on_rings < 0.7


def test_a_model_is_reused_only_while_it_matches(work):
    rewrite_images(work / "refined.expt", work, lambda frame, counts: counts)
    (work / "background.pickle").write_text("the user's")
    assert "Building" in integrate(work, "a", GMODEL, *QUICK)
    (saved,) = work.glob("background_*")
    assert "Reusing" in integrate(work, "b", GMODEL, *QUICK)
    assert_same_intensities(work / "a.refl", work / "b.refl")

    saved.write_text("also the user's")
    assert "Building" in integrate(work, "b", GMODEL, *QUICK)
    assert saved.read_text() == "also the user's"

    rewrite_images(work / "refined.expt", work, lambda frame, counts: counts + (counts > 3))
    assert "Building" in integrate(work, "b", GMODEL, *QUICK)

    content = json.loads((work / "refined.expt").read_text())
    content["detector"][0]["panels"][0]["mask"].append([10, 10, 30, 30])
    (work / "refined.expt").write_text(json.dumps(content))
    assert "Building" in integrate(work, "b", GMODEL, *QUICK)
    assert (work / "background.pickle").read_text() == "the user's"


def start(folder, name):
    outputs = [
        f"output.reflections={name}.refl",
        f"output.log={name}.log",
        f"output.experiments={name}.expt",
    ]
    command = [*dials_command("integrate"), *INPUTS, GMODEL, *QUICK, *outputs]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)


def test_killed_and_simultaneous_runs_spoil_nothing(work, one_step):
    doomed, log = start(work, "doomed"), work / "doomed.log"
    while doomed.poll() is None and not (log.exists() and "Building" in log.read_text()):
        time.sleep(0.02)
    doomed.kill()
    assert doomed.wait() != 0
    runs = [start(work, name) for name in "ab"]
    assert [run.wait() for run in runs] == [0, 0]
    for name in "ab":
        assert_same_intensities(work / f"{name}.refl", one_step / "gmodel.refl")


@pytest.mark.parametrize("how", ["nproc=3", "njobs=2", slow("spawn")])
def test_the_result_does_not_depend_on_the_processes(work, one_step, how):
    if how == "spawn":
        command = [sys.executable, "-c", SPAWNED, *INPUTS, GMODEL, *QUICK, "nproc=2", "-v"]
        log = subprocess.run(command, cwd=work, check=True, capture_output=True, text=True).stdout
    else:
        log = run_dials("integrate", *INPUTS, GMODEL, *QUICK, how, "-v", cwd=work)
    assert "Reading in" in log
    (here,), (there,) = (load_models(next(f.glob("background_*"))) for f in (work, one_step))
    for frame in (0, 7):
        np.testing.assert_array_equal(here.frame(frame), there.frame(frame))


@pytest.mark.parametrize("algorithm", ["gmodel", slow("glm")])
def test_spawned_workers_keep_the_algorithm(work, tiny, algorithm):
    options = [f"background.algorithm={algorithm}", f"gmodel.model={tiny / 'background.pickle'}"]
    options += [
        *QUICK,
        "nproc=2",
        "njobs=2",
        "block.size=4",
        "block.units=frames",
        "block.force=True",
    ]
    log = run_dials("integrate", *INPUTS, *options, "output.reflections=forked.refl", cwd=work)
    assert "2 parallel job(s) and 2 processes" in log
    for code in (SPAWNED, IN_ONE_BATCH)[: 1 + (algorithm == "gmodel")]:
        subprocess.run([sys.executable, "-c", code, *INPUTS, *options], cwd=work, check=True)
        assert_same_intensities(work / "integrated.refl", work / "forked.refl")
    assert set(summed(work / "integrated.refl")["background.outcome"]) <= {1, 2, 3}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: None, "does not exist"),
        (lambda content: content[: len(content) // 2], "cut short"),
    ],
)
@pytest.mark.parametrize("integrator", ["3d", "3d_threaded"])
def test_a_bad_model_file_stops_the_run_early(work, tiny, change, cause, integrator):
    if (content := change((tiny / "background.pickle").read_bytes())) is not None:
        (work / "bad.pickle").write_bytes(content)
    options = GMODEL, "gmodel.model=bad.pickle", f"integrator={integrator}", *QUICK
    message = refusal("integrate", *INPUTS, *options, cwd=work)
    for part in ("bad.pickle", cause, "dials.model_background"):
        assert part in message
    assert "Integrating reflections" not in (work / "dials.integrate.log").read_text()


def test_a_model_of_other_images_is_refused(work, insulin, tiny):
    shutil.copy(tiny / "background.pickle", work)
    inputs = [insulin / name for name in INPUTS]
    message = refusal(
        "integrate", *inputs, GMODEL, "gmodel.model=background.pickle", *QUICK, cwd=work
    )
    assert "another scan" in message


def with_ripples(work, tiny, tiny_truth, height, pixels):
    (model,) = load_models(tiny / "background.pickle")
    y, x = np.indices(model.shapes[0])
    model.diffuse[:] *= (1 + height * np.sin(x / pixels) * np.sin(y / pixels)).ravel()
    save_models(work / "spoiled.pickle", [model])
    log = integrate(work, "out", GMODEL, "gmodel.model=spoiled.pickle", *QUICK, "-v")
    return log, score(tiny_truth, work / "out.expt", work / "out.refl")


def test_a_spoiled_model_gets_wider_sigmas(work, tiny, tiny_truth):
    log, result = with_ripples(work, tiny, tiny_truth, 0.3, 2.5)
    assert "Sigmas are raised off rings" in log
    assert np.std(result.summed_z[result.weak]) < 1.25


def test_a_badly_spoiled_model_gives_way_to_local_fits_with_a_warning(work, tiny, tiny_truth):
    log, result = with_ripples(work, tiny, tiny_truth, 0.8, 4)
    assert np.mean(column(result.table, "background.outcome")[~result.on_ring] == 3) > 0.9
    assert "dials_gmodel: WARNING. Neither the model nor a flat background is sound" in log
    assert np.median(np.abs(result.error[~result.on_ring])) < 0.6


def test_the_saved_model_is_small(one_step, tiny_truth):
    (saved,) = one_step.glob("background_*.pickle")
    assert saved.stat().st_size < 4 * tiny_truth.exists.size
