"""Helpers for tests that run the real commands."""

import argparse
import dataclasses
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from dxtbx.model import MosaicCrystalSauter2014

from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_experiments
from dials_gmodel.simulate import commands, recipe
from dials_gmodel.simulate.commands import dials_command, our_command
from validation.agreement import in_common, summed

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = Path(os.environ.get("DIALS_GMODEL_SHARED", ROOT.parent / "shared")) / "data"

# The recipes are made on import, which comes before pytest has read its options.
_parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
_parser.add_argument("--seed", default="0")
SEED = int(os.environ.setdefault("TESTS_SEED", _parser.parse_known_args()[0].seed))


def seeded(base, **changes):
    """Return a recipe with these changes, whose random numbers follow `--seed`."""
    return dataclasses.replace(base, seed=base.seed + SEED, **changes)


def slow(*values):
    """Mark a case of a test as one that CI leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


SMALL = seeded(recipe.SMALL)
# Steady ice on few images, for the many tests in which accuracy is not the point.
TINY = dataclasses.replace(
    SMALL, frames=12, cell=(33.0, 38.0, 44.0, 90.0, 90.0, 90.0), growth=1.0, drift_deg=0.0
)
GMODEL = "background.algorithm=gmodel"
QUICK = ("profile.fitting=False", "sigma_m_algorithm=basic", "nproc=1")
KINDS = ("min", "max", "mean", "variance", "dispersion", "mask", "model", "polar_model")
NO_PICTURES = tuple(f"output.{kind}_image_prefix=None" for kind in (*KINDS, "radial", "residual"))


def refusal(name, *arguments, cwd):
    """Run a command that must fail cleanly, and return its last lines."""
    command = dials_command(name) if name == "integrate" else our_command(name)
    result = commands.subprocess.run(
        [*command, *arguments], cwd=cwd, capture_output=True, encoding="utf-8"
    )
    assert result.returncode > 0, result.stdout[-2000:]
    assert "Traceback" not in result.stdout + result.stderr, result.stderr
    return "\n".join(result.stderr.strip().splitlines()[-4:])


def copy_refined(source, target):
    """Give a test its own refined.expt and refined.refl; the images stay where they are."""
    for name in ("refined.expt", "refined.refl"):
        shutil.copy(source / name, target)
    return target


def assert_same_intensities(first, second):
    a, b = summed(first), summed(second)
    count = len(a)
    assert count == len(b) > 0
    a, b = in_common(a, b)
    assert len(a) == count
    for name in ("intensity.sum.value", "intensity.sum.variance"):
        np.testing.assert_allclose(column(a, name), column(b, name), rtol=1e-6, atol=1e-3)


# Grainy ice on few images.
COARSE = seeded(recipe.GRAINY, frames=16, cell=TINY.cell, stray_spots_per_megapixel=0)


def real_still(shared, number=1):
    """Return a still as from dials.ssx_index. Without a mosaic, DIALS 3.30 fails in its summary."""
    experiments = read_experiments(str(shared / "stills" / f"indexed_{number}.expt"))
    experiments[0].crystal = crystal = MosaicCrystalSauter2014(experiments[0].crystal)
    crystal.set_half_mosaicity_deg(0.05)
    crystal.set_domain_size_ang(3000)
    return experiments


def in_chromium(page, *options):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    off = ("gpu", "quic", "sync", "background-networking", "component-update")
    flags = ["--headless", "--no-first-run", "--window-size=1000,1600"]
    flags += [f"--disable-{feature}" for feature in off]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={page.parent / 'profile'}"]
    command = [browser, *flags, *options, page.as_uri()]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", check=True, timeout=120
    ).stdout
