"""Install into a new environment that sees DIALS, as a user would."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from support import QUICK, ROOT

import dials_gmodel


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout


@pytest.fixture
def environment(tmp_path):
    """A virtual environment with our dependencies, and a copy of the source under git."""
    venv, source = tmp_path / "venv", tmp_path / "source"
    run(sys.executable, "-m", "venv", "--system-site-packages", venv)
    (venv / "lib" / "cctbx").symlink_to(Path(sys.prefix, "lib", "cctbx").resolve())
    ours, theirs = Path(sysconfig.get_path("purelib")), next(venv.glob("lib/python*/site-packages"))
    for entry in ours.iterdir():
        if entry.name.startswith(("numba", "llvmlite", "gemmi", "wheel")):
            (theirs / entry.name).symlink_to(entry)
    source.mkdir()
    for name in ("dials_gmodel", "phil"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Test"]):
        run(*git, *arguments)
    return venv / "bin", source


def test_a_read_only_installation_from_a_wheel_runs_the_main_job(environment, work):
    scripts, source = environment
    run(scripts / "pip", "wheel", "--no-deps", "--wheel-dir", source / "dist", source)
    run(scripts / "pip", "install", *source.glob("dist/*.whl"), f"numpy=={np.__version__}")
    shutil.rmtree(source)
    package = next(scripts.parent.glob("lib/python*/site-packages/dials_gmodel"))
    assert not (package.parent / "numpy").exists()
    # Permissions do not stop root, but a file in the place of each cache folder stops anyone.
    for cache in list(package.rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    options = {"cwd": work, "env": os.environ | {"XDG_CACHE_HOME": str(work / "cache")}}
    run(scripts / "dials_gmodel.model_background", "refined.expt", **options)
    phil = run(scripts / "dials_gmodel.phil_file").strip()
    assert Path(phil).is_relative_to(package.resolve())
    inputs = "refined.expt", "refined.refl", phil, "gmodel.model=background.pickle", *QUICK
    log = run(scripts / "python", "-m", "dials.command_line.integrate", *inputs, **options)
    assert "gmodel from dials_gmodel" in log
    assert list((work / "cache").rglob("*.nbi"))
    run(scripts / "dials.ice_report", "integrated.refl", **options)


def test_installing_from_git_and_the_way_back(environment, work):
    scripts, source = environment
    (scripts / "dials.integrate").touch()  # as where DIALS shares the environment
    run(scripts / "pip", "install", f"git+{source.as_uri()}", f"numpy=={np.__version__}")
    assert "smoothing" in run(scripts / "dials.model_background", "-c", cwd=work)
    run(scripts / "dials_gmodel.uninstall", cwd=work)
    stock = run(scripts / "dials.model_background", "-c", cwd=work)
    assert "kernel_size = 50" in stock
    assert "stock_glm" not in stock


def test_every_module_imports():
    names = [m.name for m in pkgutil.walk_packages(dials_gmodel.__path__, "dials_gmodel.")]
    assert len([importlib.import_module(name) for name in names]) > 60
