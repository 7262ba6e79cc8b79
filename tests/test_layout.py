"""The direction of imports, and the names that were released."""

import ast
import functools
import graphlib
import importlib
import inspect
import re
import subprocess
import sys

import pytest
from support import ROOT

PACKAGE = ROOT / "dials_gmodel"
LAYERS = [
    "api", "command_line", "compare", "extensions", "validation", "simulate", "report", "host",
    "reflections", "ice", "modelling", "model", "fit", "runtime",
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


def test_imports_point_down():
    from dials_gmodel.released import MOVED

    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {*LAYERS[1:], "released"}
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer == "released":
            continue
        above = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
        for top, *rest in imports(path):
            assert layer not in FREE_OF_DIALS or top not in HOST, (path, top)
            assert layer != "reflections" or top not in ("dials", "dxtbx"), (path, top)
            if top == "dials_gmodel" and rest:
                assert rest[0] not in above, (path, rest)
                assert not {".".join(rest[:k]) for k in (1, 2, 3)} & MOVED.keys(), (path, rest)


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
    assert "dials_gmodel.modelling.rings.radial" in loaded
    assert not HOST & set(loaded)


@pytest.mark.parametrize("release", ["0.1.1", "0.2.1"])
def test_every_released_name_takes_its_old_arguments(release):
    """Each line is module:name(arguments), where = marks one with a default."""
    lines = (ROOT / f"tests/data/released_{release}.txt").read_text().split()
    assert len(lines) > 500
    for line in lines:
        module, name, arguments = re.fullmatch(r"(.*):([\w.]+)(?:\((.*)\))?", line).groups()
        owner = importlib.import_module(f"dials_gmodel.{module}")
        found = functools.reduce(getattr, name.split("."), owner)
        if arguments is None:
            continue
        parameters = inspect.signature(getattr(found, "py_func", found)).parameters
        now = [p for p in parameters.values() if p.name != "self"]
        now = [p for p in now if p.kind == p.POSITIONAL_OR_KEYWORD]
        old = arguments.split(",") if arguments else []
        assert [p.name for p in now[: len(old)]] == [a.rstrip("=") for a in old], line
        for i, parameter in enumerate(now):
            if i >= len(old) or old[i].endswith("="):
                assert parameter.default is not parameter.empty, line


@pytest.mark.parametrize(
    "statement",
    [
        "from dials_gmodel.model.build import build_model",
        "from dials_gmodel.errors import InputError",
        "from dials_gmodel import threads; threads.each",
        "import dials_gmodel.host.frames as f; f.ImageFrames",
        "from dials_gmodel.model import radial; radial.find_peaks",
        "import dials_gmodel.testing.simulate.scoring as s; s.score",
        "from dials_gmodel.host.reflection_files import formats; formats.read_mtz",
    ],
)
def test_an_old_path_works_as_the_first_import(statement):
    subprocess.run([sys.executable, "-c", statement], check=True)
