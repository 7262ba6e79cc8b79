"""Tests that need the cluster of scripts/cluster. scripts/test-cluster runs them."""

import shutil
import subprocess
import threading
import time

import numpy as np
import pytest
from support import GMODEL, NO_PICTURES, assert_same_intensities, refusal

from dials_gmodel.io.columns import column
from dials_gmodel.io.model_file import load_models
from dials_gmodel.simulate.commands import integrate, run_ours
from validation.agreement import in_common, summed

JOBS = ("njobs=2", "nproc=2")
SGE = ("mp.method=sge", *JOBS)
BLOCKS = ("block.size=4", "block.units=frames", "block.force=True", "sigma_m_algorithm=basic")
COMMANDS = {
    "model_background": ("refined.expt", *SGE),
    "integrate": ("refined.expt", "refined.refl", GMODEL, *BLOCKS, *SGE),
}


def test_modelling_equals_a_local_run(work, tiny):
    log = run_ours("model_background", "refined.expt", "refined.refl", *SGE, cwd=work)
    assert "2 jobs of 2 thread(s) (sge)" in log
    (here,), (there,) = (load_models(f / "background.pickle") for f in (tiny, work))
    np.testing.assert_array_equal(here.frame(7), there.frame(7))


def test_one_step_integration_equals_a_local_run(work):
    integrate(work, "local", GMODEL, *BLOCKS, *JOBS)
    next(work.glob("background_*")).unlink()
    log = integrate(work, "cluster", GMODEL, *BLOCKS, *SGE)
    assert "Using sge with 2 parallel job(s) and 2 processes" in log
    assert "without dials_gmodel" not in log
    assert_same_intensities(work / "local.refl", work / "cluster.refl")
    a, b = in_common(summed(work / "local.refl"), summed(work / "cluster.refl"))
    for name in ("intensity.prf.value", "intensity.prf.variance"):
        np.testing.assert_allclose(column(a, name), column(b, name), rtol=1e-5, atol=1e-3)


def in_each_job(work, monkeypatch, statement):
    (work / "node").mkdir()
    code = f"import os, sys, time\nif 'JOB_ID' in os.environ:\n    {statement}\n"
    (work / "node" / "sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(work / "node"))


def assert_nothing_is_left(folder):
    assert not [
        p.name for p in folder.iterdir() if p.name.startswith(("background", "dials_gm", "."))
    ]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_killed_job(work, monkeypatch, name):
    in_each_job(work, monkeypatch, "time.sleep(20)")

    def kill_the_first():
        for _ in range(1200):
            rows = subprocess.check_output(["qstat", "-s", "r"], text=True).splitlines()[2:]
            if rows:
                subprocess.run(["qdel", rows[0].split()[0]], check=True)
                return
            time.sleep(0.05)

    killer = threading.Thread(target=kill_the_first)
    killer.start()
    assert "was killed" in refusal(name, *COMMANDS[name], cwd=work)
    killer.join()
    assert_nothing_is_left(work)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_worker_without_the_plugin(work, tiny, monkeypatch, name):
    in_each_job(work, monkeypatch, "sys.modules['dials_gmodel'] = None")
    given = [f"gmodel.model={tiny / 'background.pickle'}"] * (name == "integrate")
    assert "cannot import dials_gmodel" in refusal(name, *COMMANDS[name], *given, cwd=work)
    assert_nothing_is_left(work)


@pytest.mark.parametrize("megabytes", [3, 16])
def test_a_full_disk(tiny, tmp_path, megabytes):
    """The smaller fills as the jobs are sent, and the larger as they answer."""
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", tmp_path], check=True
    )
    try:
        shutil.copy(tiny / "refined.expt", tmp_path)
        message = refusal("model_background", "refined.expt", *NO_PICTURES, *SGE, cwd=tmp_path)
        assert "disk is full" in message
        assert_nothing_is_left(tmp_path)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
