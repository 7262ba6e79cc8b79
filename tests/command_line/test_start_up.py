import subprocess
import sys

CODE = """
import sys
from dials_gmodel.command_line.common.start_up import quick_imports
with quick_imports():
    import dials_gmodel.command_line.model_background
assert not {"pandas.core", "sklearn.base"} & set(sys.modules)
from dials.array_family import flex
table = flex.reflection_table()
table["miller_index"] = flex.miller_index([(1, 2, 3), (2, 3, 4)])
table["entering"] = flex.bool(2, True)
print(list(table.match_by_hkle(table[1:])[0]))
import pandas.api.types
assert pandas.api.types.is_integer(3)
"""


def test_a_library_that_was_put_off_works_when_dials_calls_it():
    assert subprocess.check_output([sys.executable, "-c", CODE], text=True).strip() == "[1]"
