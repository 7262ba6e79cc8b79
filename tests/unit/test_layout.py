"""The direction of imports."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

from support import ROOT

PACKAGE = ROOT / "dials_gmodel"
LAYERS = [
    "api", "command_line", "simulate", "compare", "inspection", "plugin", "report", "io", "ice",
    "calibrate", "build", "model", "fit",
]  # fmt: skip
FREE_OF_DIALS = LAYERS[LAYERS.index("ice") :]
HOST = {"dials", "dxtbx", "cctbx", "scitbx", "libtbx", "iotbx"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer_of(words):
    return words[0] if words[0] in LAYERS else None


def test_imports_point_down():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS[1:])
    for path in PACKAGE.rglob("*.py"):
        layer = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
        above = LAYERS[: LAYERS.index(layer)] if layer else LAYERS
        for top, *rest in imports(path):
            assert layer not in FREE_OF_DIALS or top not in HOST, (path, top)
            assert top not in ("validation", "benchmarks"), path
            if top == "dials_gmodel" and rest:
                assert layer_of(rest) not in above, (path, rest)


def test_dials_is_patched_from_one_folder():
    patching = [p for p in PACKAGE.rglob("*.py") if "plugin.patching" in p.read_text("utf-8")]
    assert {path.parent.name for path in patching} == {"plugin"}


def test_every_command_that_is_named_is_installed():
    """The manual, the messages and the help must agree with the installation."""
    texts = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *PACKAGE.rglob("*.py")]
    named = re.compile(r"(?:^ +|Run |`)(dials_gmodel\.[a-z_.]*[a-z])(?=,| [a-z\[])", re.M)
    commands = {name for path in texts for name in named.findall(path.read_text(encoding="utf-8"))}
    assert "dials_gmodel.compare" in commands
    assert [name for name in commands if not Path(sys.executable).with_name(name).exists()] == []


def test_no_module_imports_itself_through_others():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        graph[name] = {".".join(words[:k]) for words in imports(path) for k in (-1, None)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 150


def test_the_mathematics_loads_nothing_from_dials():
    code = f"""
import importlib, pkgutil, sys
for name in {FREE_OF_DIALS}:
    package = importlib.import_module("dials_gmodel." + name)
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "dials_gmodel.build.rings.radial" in loaded
    assert not HOST & set(loaded)
