"""Register the extensions and commands in a cctbx build. libtbx.refresh runs this file."""

import atexit
import os
import runpy

import libtbx
import libtbx.pkg_utils


def _register_dials_gmodel() -> None:
    env = libtbx.env
    package = os.path.join(env.dist_path("dials_gmodel"), "dials_gmodel")
    registry = runpy.run_path(os.path.join(package, "entry_points.py"))
    groups = "dials.integration.background", "dxtbx.scaling_model_ext"
    libtbx.pkg_utils.define_entry_points({name: registry["ENTRY_POINTS"][name] for name in groups})

    def write_commands() -> None:
        env.reset_dispatcher_bookkeeping()
        for name, module in registry["COMMANDS"].items():
            source = os.path.join(package, "command_line", f"{module}.py")
            env.write_dispatcher_in_bin(source_file=source, target_file=name)

    # libtbx refuses two sources for one command, and writes DIALS' dials.model_background
    # after this file has run. So ours has to come last.
    atexit.register(write_commands)


_register_dials_gmodel()
