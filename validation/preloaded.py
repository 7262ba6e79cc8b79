"""What `warm_start` loads once."""

import gc
import importlib

from dials_gmodel.simulate.exercise import exercise

for name in ("dials_import", "find_spots", "integrate", "scale", "ssx_integrate"):
    importlib.import_module(f"dials.command_line.{name}")
for name in ("model_background", "ice_report", "inspect"):
    importlib.import_module(f"dials_gmodel.command_line.{name}")
exercise()
gc.freeze()
