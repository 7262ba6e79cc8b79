"""The error model of dials.scale, on tables whose sigmas are right by construction."""

import re
import subprocess
import sys

import numpy as np
import pytest
from dials.array_family import flex
from dials.util.version import dials_version
from support import SMALL

from dials_gmodel.io.columns import column
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.plugin.error_model import is_biased
from dials_gmodel.simulate.bragg import true_intensities
from dials_gmodel.simulate.commands import run_dials

CORRECTED = "dials_gmodel: the error model is corrected"
QUICK = "output.html=None", "intensity_choice=profile", "full_matrix=False"
WITHOUT_US = """
import sys, types
from libtbx import phil
hook = sys.modules["dials_gmodel.plugin.error_model"] = types.ModuleType("absent")
hook.Hook = types.SimpleNamespace(phil_scope=phil.parse(""))
from dials.command_line.scale import run
run()
"""


@pytest.fixture
def honest(growing, tmp_path, rng):
    """Write the SMALL sweep, of multiplicity 2 at most, with normal errors of the sigmas given."""
    table = read_reflections(str(growing / "gmodel.refl"))
    table = table.select(table.get_flags(table.flags.integrated) & (table["partiality"] > 0.99))
    true = (true_intensities(SMALL, column(table, "miller_index")) + 500) / column(table, "lp")
    true *= column(table, "qe")
    table["intensity.prf.value"] = flex.double(rng.normal(true, np.sqrt(true)))
    table["intensity.prf.variance"] = flex.double(true)
    table.as_file(str(tmp_path / "ours.refl"))
    del table["background.scale"]
    table.as_file(str(tmp_path / "stock.refl"))
    return tmp_path


def scaled(folder, *arguments):
    log = run_dials("scale", *arguments, *QUICK, cwd=folder)
    return log, float(re.findall(r"Parameters: a = ([\d.]+)", log)[-1])


def test_honest_sigmas_are_kept_also_on_rescaling(growing, honest):
    for inputs in ((growing / "gmodel.expt", "ours.refl"), ("scaled.expt", "scaled.refl")):
        log, a = scaled(honest, *inputs)
        assert log.count(CORRECTED) == 1
        assert a == pytest.approx(1, abs=0.1)
    log, a = scaled(honest, growing / "gmodel.expt", "ours.refl", "dials_gmodel.debias=False")
    assert CORRECTED not in log
    assert a < 0.75


def test_stocks_data_scale_as_without_the_package(growing, honest):
    inputs = growing / "gmodel.expt", "stock.refl"
    assert CORRECTED not in scaled(honest, *inputs)[0]
    command = [sys.executable, "-c", WITHOUT_US, *inputs, *QUICK, "output.reflections=alone.refl"]
    subprocess.run(command, cwd=honest, check=True, capture_output=True)
    tables = [read_reflections(str(honest / name)) for name in ("scaled.refl", "alone.refl")]
    for name in ("intensity.scale.value", "intensity.scale.variance", "inverse_scale_factor"):
        np.testing.assert_array_equal(*(column(table, name) for table in tables))


def test_it_is_no_choice_of_scaling_model(tmp_path):
    listing = run_dials("scale", "-c", "-e3", cwd=tmp_path)
    (choices,) = re.findall(r"^model = .*", listing, re.M)
    assert "physical" in choices
    assert "gmodel" not in choices
    assert "debias = Auto" in listing


@pytest.mark.parametrize(("power", "biased"), [(0.5, True), (-0.5, False), (0, False)])
def test_a_mended_dials_is_left_alone(power, biased):
    def deviations(table, n, sigma):
        return ((n - 1) / n) ** power * (table.intensities - table.Ih_values) / sigma

    assert is_biased(deviations) == biased


def test_refine_error_model_finds_what_scaling_does(growing, honest):
    a = scaled(honest, growing / "gmodel.expt", "ours.refl")[1]
    inputs = "scaled.expt", "scaled.refl", "intensity_choice=profile"
    log = run_dials("refine_error_model", *inputs, cwd=honest)
    assert CORRECTED in log
    assert float(re.findall(r"Parameters: a = ([\d.]+)", log)[-1]) == pytest.approx(a, abs=0.05)


def test_scaling_against_a_reference_never_shrinks_honest_sigmas(growing, honest):
    """Before DIALS 3.20 it refines no error model."""
    scaled(honest, growing / "gmodel.expt", "ours.refl", "merged_mtz=reference.mtz")
    inputs = growing / "gmodel.expt", "ours.refl", "scaling_options.reference=reference.mtz"
    log = run_dials("scale", *inputs, *QUICK, cwd=honest)
    refined = "round of error model refinement" in log
    assert refined == (CORRECTED in log) == ("3.12" not in dials_version())
    if refined:
        assert float(re.findall(r"Parameters: a = ([\d.]+)", log)[-1]) == pytest.approx(1, abs=0.1)
