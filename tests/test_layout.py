"""The direction of imports, and the names that were released."""

import ast
import functools
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

PACKAGE = ROOT / "dials_gmodel"
LAYERS = [
    "api", "command_line", "testing.validation", "testing.simulate", "tools.compare", "tools.pages",
    "tools.reflections", "tools.ice", "extensions", "report", "host", "modelling", "model", "fit",
    "runtime",
]  # fmt: skip
FREE_OF_DIALS = ["tools.ice", *LAYERS[LAYERS.index("modelling") :]]
HOST = {"dials", "dxtbx", "cctbx", "scitbx", "libtbx", "iotbx"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer_of(words):
    return next((name for name in LAYERS if name in (words[0], ".".join(words[:2]))), None)


def test_imports_point_down():
    from dials_gmodel.released import MOVED, MOVED_FOLDERS

    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {*(name.partition(".")[0] for name in LAYERS[1:]), "released"}
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("released/**/*.py")):
        layer = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
        above = LAYERS[: LAYERS.index(layer)] if layer else LAYERS
        for top, *rest in imports(path):
            assert layer not in FREE_OF_DIALS or top not in HOST, (path, top)
            if top == "dials_gmodel" and rest:
                assert layer_of(rest) not in above, (path, rest)
                assert not {".".join(rest[:k]) for k in (1, 2, 3)} & {*MOVED, *MOVED_FOLDERS}, path


def test_one_live_file_refers_to_what_was_released():
    live = set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("released/**/*.py"))
    naming = [path for path in live if re.search(r"released[./]\w|\.released", path.read_text())]
    assert naming == [PACKAGE / "__init__.py"]


def test_every_command_that_is_named_is_installed():
    """The manual names the released commands, and the messages and the help must agree with it."""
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
        "import dials_gmodel.simulate.scoring as s; s.score",
        "from dials_gmodel.ice.icefinder import in_ice_ranges",
        "from dials_gmodel.host.reflection_files import formats; formats.read_mtz",
    ],
)
def test_an_old_path_works_as_the_first_import(statement):
    subprocess.run([sys.executable, "-c", statement], check=True)


def test_a_renamed_field_keeps_its_released_name():
    from dials_gmodel.fit.photons import Photons
    from dials_gmodel.fit.under_peak.grains import Grains

    grains = Grains(rates=1, sand=2, width_px=3, length_px=4, sigma_frames=5)
    assert (grains.sand, grains.overdispersion, grains.length_px) == (2, 2, 4)
    assert grains._replace(sand=7).overdispersion == 7
    assert Photons(1, 2, lift=3).lift == Photons(1, 2, 3).pedestal == 3
