"""What the package registers. setup.py and libtbx_refresh.py both read this list."""

COMMANDS = {
    "dials.model_background": "model_background",
    "dials_gmodel.model_background": "model_background",
    "dials.ice_report": "ice_report",
    "dials_gmodel.phil_file": "phil_file",
    "dials_gmodel.compare": "compare",
    "dials_gmodel.inspect": "inspect",
    "dials_gmodel.demo": "demo",
    "dials_gmodel.compile": "compile",
    "dials_gmodel.check": "check",
    "dials_gmodel.uninstall": "uninstall",
}
NEED_NUMBA = ("model_background", "ice_report", "compare", "inspect", "demo")

ENTRY_POINTS = {
    "console_scripts": [
        f"{name} = dials_gmodel.command_line."
        + (f"common.entry:{module}" if module in NEED_NUMBA else f"{module}:run")
        for name, module in COMMANDS.items()
    ],
    "dials.integration.background": [
        "glm = dials_gmodel.plugin.glm:GLMExtension",
        "gmodel = dials_gmodel.plugin.gmodel:GModelExtension",
    ],
    "dxtbx.scaling_model_ext": ["dials_gmodel = dials_gmodel.plugin.error_model:Hook"],
    # A cctbx build makes a dispatcher for each of these console scripts.
    "libtbx.dispatcher.script": [f"{name} = {name}" for name in COMMANDS],
}
