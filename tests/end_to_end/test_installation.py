"""Install into a new environment that sees DIALS, as a user would."""

import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from support import QUICK, ROOT

import dials_gmodel
from dials_gmodel import code_cache
from dials_gmodel.simulate.commands import our_command


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout


def copy_code_of_the_set_up(package):
    """Spare minutes of compiling. What the tests have compiled since is left out."""
    target = package / code_cache.folders()[0].relative_to(code_cache.PACKAGE)
    target.mkdir(parents=True)
    for index in code_cache.folders()[0].glob("*.nbi"):
        if index.stat().st_mtime < float(os.environ["TESTS_BEGAN"]):
            for file in index.parent.glob(f"{index.stem}.*"):
                shutil.copy(file, target)
    return target


@pytest.fixture
def environment(tmp_path, monkeypatch):
    """A virtual environment with our dependencies, and a copy of the source under git."""
    monkeypatch.delenv("PYTHONPATH", raising=False)  # it would show the checkout
    venv, source = tmp_path / "venv", tmp_path / "source"
    run(sys.executable, "-m", "venv", "--system-site-packages", venv)
    (venv / "lib" / "cctbx").symlink_to(Path(sys.prefix, "lib", "cctbx").resolve())
    ours, theirs = Path(sysconfig.get_path("purelib")), next(venv.glob("lib/python*/site-packages"))
    for entry in ours.iterdir():
        if entry.name.startswith(("numba", "llvmlite", "wheel")):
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


def test_a_wheel_beside_a_read_only_dials_needs_no_compiling(environment, work, tiny):
    """The route of docs/installation.md: a folder on PYTHONPATH, and DIALS left as it is."""
    scripts, source = environment
    run(scripts / "pip", "wheel", "--no-deps", "--wheel-dir", source / "dist", source)
    before, plugin = set(scripts.parent.rglob("*")), work / "plugin"
    run(scripts / "pip", "install", "--no-deps", "--target", plugin, *source.glob("dist/*.whl"))
    shutil.rmtree(source)
    path = os.pathsep.join([str(plugin / "bin"), str(scripts), os.environ["PATH"]])
    added = {"PYTHONPATH": str(plugin), "PATH": path, "XDG_CACHE_HOME": str(work / "cache")}
    options = {"cwd": work, "env": os.environ | added}
    copy_code_of_the_set_up(plugin / "dials_gmodel")
    run("dials_gmodel.compile", "--here", **options)
    # Permissions do not stop root, so see that nothing more is written.
    compiled = {file: file.stat().st_mtime_ns for file in plugin.rglob("*.nb[ic]")}
    assert len(compiled) > 100

    run("dials_gmodel.model_background", "refined.expt", tiny / "strong.refl", **options)
    phil = run("dials_gmodel.phil_file", **options).strip()
    assert Path(phil).is_relative_to(plugin.resolve())
    command = (
        scripts / "python",
        "-m",
        "dials.command_line.integrate",
        "refined.expt",
        "refined.refl",
    )
    assert "gmodel from dials_gmodel" in run(*command, phil, "nproc=2", **options)
    assert "glm from dials_gmodel" in run(*command, "background.algorithm=glm", *QUICK, **options)
    run("dials.ice_report", "integrated.refl", "background.pickle", **options)
    assert {file: file.stat().st_mtime_ns for file in plugin.rglob("*.nb[ic]")} == compiled
    assert not list((work / "cache").rglob("*.nb[ic]"))
    assert {
        file for file in set(scripts.parent.rglob("*")) - before if "__pycache__" not in file.parts
    } == set()

    # Where the installation holds no code and can take none, the user's own cache does.
    shutil.rmtree(plugin / "dials_gmodel" / "__pycache__")
    (plugin / "dials_gmodel" / "__pycache__").touch()
    small = "from dials_gmodel.compiled import fill; import numpy; fill(numpy.ones(2), 0.0)"
    run(scripts / "python", "-c", small, **options)
    assert list((work / "cache").rglob("*.nbi"))


def test_the_install_line_of_the_readme(environment):
    scripts, source = environment
    (line,) = re.findall(
        r"^    (python -m pip install .*)$", (ROOT / "README.md").read_text(), re.M
    )
    installed = next(scripts.parent.glob("lib/python*/site-packages")) / "dials_gmodel"
    compiled = copy_code_of_the_set_up(installed).parent
    for index in compiled.rglob("*.mark_box.*"):
        index.unlink()
    path = os.pathsep.join([str(scripts), os.environ["PATH"]])
    # For one kind of processor, as the other would take minutes.
    said = run("bash", "-c", f"{line} --here", cwd=source, env=os.environ | {"PATH": path})
    assert f"The compiled code is in {compiled}" in said
    assert list(compiled.rglob("*.mark_box.*"))
    assert not list(source.rglob("*.nbi"))


def test_installing_from_git_and_the_way_back(environment, work):
    scripts, source = environment
    (scripts / "dials.integrate").touch()  # as where DIALS shares the environment
    run(scripts / "pip", "install", f"git+{source.as_uri()}", "numba", f"numpy=={np.__version__}")
    assert "smoothing" in run(scripts / "dials.model_background", "-c", cwd=work)
    run(scripts / "dials_gmodel.uninstall", cwd=work)
    stock = run(scripts / "dials.model_background", "-c", cwd=work)
    assert "kernel_size = 50" in stock
    assert "stock_glm" not in stock


def test_every_module_imports():
    names = [m.name for m in pkgutil.walk_packages(dials_gmodel.__path__, "dials_gmodel.")]
    assert len([importlib.import_module(name) for name in names]) > 60


def test_the_check_passes_this_installation():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    report = run(*our_command("check"), env=os.environ | {"PATH": path})
    assert report.count("from dials_gmodel") == 2
    assert "Nothing needs mending" in report
