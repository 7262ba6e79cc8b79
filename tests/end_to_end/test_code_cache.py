"""The compiled code is found whenever it is good, and never when it is stale."""

import os
import shutil
import subprocess
import sys

import pytest

from dials_gmodel import code_cache

USE = """
from dials_gmodel.fit.spot_shapes import node_at
node_at(0.5)
print(len(node_at.func.stats.cache_hits))
"""


def python(code, cwd=None, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(
        command, cwd=cwd, env=os.environ | environment, text=True
    ).split()


@pytest.mark.parametrize(
    ("before", "environment"),
    [
        ("import sys; sys.modules['coverage'] = None\nimport numba; numba.njit(lambda: 1)()", {}),
        ("", {"NUMBA_CACHE_LOCATOR_CLASSES": "InTreeCacheLocator"}),
    ],
)
def test_the_code_is_found_whatever_numba_was_told(before, environment):
    python(USE)
    assert python(before + USE, **environment) == ["1"]


def test_numba_is_left_as_it_was():
    settings = "import os; print([name for name in os.environ if name.startswith('NUMBA')])"
    assert python(USE + settings)[1:] == python(settings)


def test_a_constant_changed_in_another_file_is_noticed(tmp_path):
    package = tmp_path / "dials_gmodel"
    shutil.copytree(code_cache.PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "fit" / "loop.py").write_text(
        "from dials_gmodel.compiled import compiled\n"
        "from dials_gmodel.fit.limit import LIMIT\n"
        "@compiled\ndef limit(): return LIMIT\n"
    )
    code = (
        "from dials_gmodel.fit.loop import limit; print(limit(), len(limit.func.stats.cache_hits))"
    )
    for value, hits in (("1", "0"), ("1", "1"), ("22", "0")):
        (package / "fit" / "limit.py").write_text(f"LIMIT = {value}\n")
        assert python(code, tmp_path) == [value, hits]


def test_an_upgrade_replaces_code_that_names_a_class_that_is_gone(tmp_path):
    package = tmp_path / "dials_gmodel"
    shutil.copytree(code_cache.PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    code = "from dials_gmodel.fit.loop import *\n"
    code += "print(first(Pair(1)), len(first.func.stats.cache_hits))"
    for name, hits in (("Old", "0"), ("Newer", "0"), ("Newer", "1")):
        (package / "fit" / "loop.py").write_text(
            "from collections import namedtuple\n"
            "from dials_gmodel.compiled import compiled\n"
            f"Pair = {name} = namedtuple('{name}', 'x')\n"
            "@compiled\ndef first(pair): return pair.x\n"
        )
        assert python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "own")) == ["1", hits]
    assert not list(tmp_path.glob("own/**/*.nbi"))
