import copy
import importlib.metadata
import subprocess
import sys
import types

import dials.extensions
import pytest
from dials.command_line import integrate, model_background
from dials.extensions.glm_background_ext import GLMBackgroundExt
from dials.extensions.gmodel_background_ext import GModelBackgroundExt
from support import GMODEL, QUICK, assert_same_intensities

from dials_gmodel.command_line.model_background import phil_scope
from dials_gmodel.plugin.patching import Patch, apply
from dials_gmodel.simulate.commands import integrate as integrate_sweep
from validation.agreement import summed

OURS = ("decontaminate", "plain")
IN_ORDER = """
import dials.extensions as e
found = e.Background.extensions.__func__
def ordered(cls):
    return sorted(found(cls), key=lambda x: "dials_gmodel" in x.__module__, reverse={first})
e.Background.extensions = classmethod(ordered)
from dials.command_line.integrate import working_phil
for name in ("glm", "gmodel", "stock_glm", "stock_gmodel", "Auto", "simple", "null"):
    print(e.Background.load(name).__module__.split(".")[0])
print(working_phil.extract().integration.background.algorithm)
"""
WITHOUT_US = """
import dials.extensions as e
import dials_gmodel.plugin.takeover as takeover
takeover.BUILT_INS["glm"] = ("dials.extensions.moved_elsewhere", "GLMBackgroundExt")
"""


def python(code, *arguments, cwd=None):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True, cwd=cwd)


@pytest.mark.parametrize("first", [True, False])
def test_our_extensions_win_in_either_order(first):
    found = python(IN_ORDER.format(first=first)).stdout.split()
    assert found == ["dials_gmodel"] * 2 + ["dials"] * 5 + ["Auto"]


def test_starting_dials_imports_nothing_heavy():
    code = "import sys, dials.command_line.integrate; print(*sys.modules)"
    modules = python(code).stdout.split()
    assert "dials_gmodel.plugin.takeover" in modules
    assert not [
        m for m in modules if m.startswith(("numba", "dials_gmodel.model", "dials_gmodel.fit"))
    ]


def resolved(scope, name):
    """Return the parameter that a name on the command line sets, or None."""
    try:
        result = scope.command_line_argument_interpreter().process_arg(f"{name}=None")
    except Exception:
        return None
    return result.all_definitions()[0].path


def short_forms(path):
    words = path.split(".")
    return {".".join(words[i:]) for i in range(len(words))}


def test_every_short_form_of_the_stock_command_keeps_its_meaning():
    stock = model_background.phil_scope
    checked = 0
    for path in (definition.path for definition in stock.all_definitions()):
        for name in short_forms(path):
            if resolved(stock, name) == path:
                assert resolved(phil_scope, name) == path, name
                checked += 1
    assert checked > 150


@pytest.mark.parametrize("stock", [GLMBackgroundExt, GModelBackgroundExt])
def test_extensions_have_the_stock_parameters(stock):
    ours = dials.extensions.Background.load(stock.name.removeprefix("stock_"))
    theirs = stock.__new__(stock).phil()
    assert [d.path for d in ours.phil().all_definitions() if d.path not in OURS] == [
        d.path for d in theirs.all_definitions()
    ]


@pytest.mark.parametrize(
    "name", ["background.algorithm", "gmodel.model", "outlier.algorithm", "nproc"]
)
def test_common_short_forms_work_in_dials_integrate(name):
    assert resolved(integrate.working_phil, name).endswith(name)


def test_auto_still_uses_the_built_in(work):
    log = integrate_sweep(work, "auto", *QUICK)
    integrate_sweep(work, "stock", "background.algorithm=stock_glm", *QUICK)
    assert "dials_gmodel" not in log.replace(str(work), "").split("Initialising")[1]
    assert_same_intensities(work / "auto.refl", work / "stock.refl")


# Another plugin's extension, and then a list of what of ours has taken the place of DIALS' code.
WITH_ANOTHER_PLUGIN = """
import sys
import dials.extensions as e
from dials.extensions.null_background_ext import NullBackgroundExt
class Other(NullBackgroundExt):
    "Another plugin."
    name = "other"
found, load = e.Background.extensions.__func__, e.Background.load
e.Background.extensions = classmethod(lambda cls: [*found(cls), Other])
e.Background.load = classmethod(lambda cls, name: Other if name == "other" else load(name))
from dials.command_line.integrate import run
run()
modules = [m for name, m in list(sys.modules.items()) if name.startswith(("dials.", "dxtbx"))]
classes = [c for m in modules for c in vars(m).values() if isinstance(c, type)]
print("Altered:", *sorted({
    name for owner in modules + classes for name, value in vars(owner).items()
    if (code := getattr(getattr(value, "__func__", value), "__code__", None))
    and "dials_gmodel/plugin" in code.co_filename
}))
"""


@pytest.mark.parametrize("algorithm", ["Auto", "simple", "other", "glm"])
def test_another_algorithm_goes_through_dials_unaltered(work, algorithm):
    """Only `load`, which finds an algorithm by its name, is ours. The last case is the control."""
    options = ["prediction.d_min=3", *QUICK]
    options += [f"background.algorithm={algorithm}"] * (algorithm != "Auto")  # the default
    said = python(WITH_ANOTHER_PLUGIN, "refined.expt", "refined.refl", *options, cwd=work).stdout
    altered = set(said.rpartition("Altered:")[2].split())
    assert "integrate" in altered if algorithm == "glm" else altered == {"load"}
    assert ("background.outcome" in summed(work / "integrated.refl")) == (algorithm == "glm")


def test_a_changed_dials_still_runs_with_one_warning(work):
    code = WITHOUT_US + "from dials.command_line.integrate import run; run()"
    result = python(code, "refined.expt", "refined.refl", *QUICK, cwd=work)
    assert (result.stdout + result.stderr).count("does not fit this version of DIALS") == 1
    assert (work / "integrated.refl").exists()


def test_a_changed_integrator_still_runs_with_one_warning(work):
    code = """
import dials.command_line.integrate as command
import dials.algorithms.integration.integrator as module
del module.Integrator
command.run()
"""
    result = python(
        code, "refined.expt", "refined.refl", "background.algorithm=glm", *QUICK, cwd=work
    )
    assert (result.stdout + result.stderr).count("does not fit this version of DIALS") == 1
    assert (work / "integrated.refl").exists()


def test_the_new_parameters_make_no_short_form_ambiguous():
    paths = [d.path for d in integrate.working_phil.all_definitions()]
    ours = {name: f"integration.background.gmodel.{name}" for name in OURS}
    stock = copy.deepcopy(integrate.working_phil)
    (scope,) = stock.get_without_substitution("integration.background.gmodel")
    scope.objects = [item for item in scope.objects if item.name not in OURS]
    for path in set(paths) - set(ours.values()):
        for name in short_forms(path):
            assert resolved(integrate.working_phil, name) == resolved(stock, name), name
    for name, path in ours.items():
        assert resolved(stock, name) is None
        assert resolved(integrate.working_phil, name) == path


def test_a_patch_whose_target_has_changed_is_refused_whole():
    owner = types.SimpleNamespace(__name__="owner", same=lambda a: 1, changed=lambda b: 2)
    with pytest.raises(TypeError, match="changed takes other arguments"):
        apply(*(Patch(owner, name, "a", lambda _: lambda a: 0) for name in ("same", "changed")))
    assert owner.same(0) == 1


WITHOUT_NUMBA = "import sys; sys.modules['numba'] = None\n"


def test_without_numba_glm_is_stocks_and_gmodel_says_what_to_install(work):
    code = WITHOUT_NUMBA + "from dials.command_line.integrate import run; run()"
    inputs = "refined.expt", "refined.refl", *QUICK
    result = python(code, *inputs, "background.algorithm=glm", cwd=work)
    assert (result.stdout + result.stderr).count("DIALS' own glm is used") == 1
    assert "background.outcome" not in summed(work / "integrated.refl")
    for command in (code, WITHOUT_NUMBA + "from dials_gmodel.command_line.check import run; run()"):
        with pytest.raises(subprocess.CalledProcessError) as failure:
            python(command, *[*inputs, GMODEL] * (command is code), cwd=work)
        assert "pip install --upgrade numba numpy==" in failure.value.stderr + failure.value.stdout
        assert "Traceback" not in failure.value.stderr


def test_no_requirement_can_stop_dials():
    assert all("extra ==" in line for line in importlib.metadata.requires("dials_gmodel"))
