"""The seam with dials.ssx_integrate, which uses none of DIALS' integrators."""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any, cast

from dials_gmodel.io.dials_types import option
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.integrator import NAMES, choose
from dials_gmodel.plugin.patching import Patch, apply, or_else
from dials_gmodel.requirements import require_numba

SSX = "dials.algorithms.integration.ssx.ssx_integrate"


def hook_ssx(module: types.ModuleType) -> None:
    """Make the patch, once DIALS has imported the module `SSX`."""
    with or_else("dials.ssx_integrate may not use it"):
        apply(Patch(module.OutputAggregator, "__init__", "self", _finding_the_command))


def _finding_the_command(initialise: Callable[..., Any]) -> Callable[..., Any]:
    """dials.ssx_integrate makes this object once its own module is whole, before any batch."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        for name in ("dials.command_line.ssx_integrate", "__main__"):
            command: Any = sys.modules.get(name)
            if hasattr(command, "OutputAggregator") and hasattr(command, "run_integration"):
                _hook_batches(command)

    return wrapper


@functools.cache
def _hook_batches(command: types.ModuleType) -> None:
    with or_else("dials.ssx_integrate may not use it, and gets no verdict"):
        apply(Patch(command, "process_batch", "sub_tables sub_expts configuration", _around_batch))


def _around_batch(process: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(
        tables: Any, experiments: Any, configuration: Any, *args: Any, **kwargs: Any
    ) -> Any:
        from dials.extensions import Background

        params = configuration["params"]
        as_dials_does = functools.partial(
            process, tables, experiments, configuration, *args, **kwargs
        )
        if str(name := params.integration.background.algorithm).removeprefix("stock_") not in NAMES:
            return as_dials_does()
        # Before DIALS 3.14, the ellipsoid integrator ignores `background.algorithm`.
        choose(choice := functools.partial(Background.load(name), params))
        if not issubclass(cast(type, choice.func), Extension):
            return as_dials_does()
        # The command and xia2.ssx both number the tables of one run from 1.
        configuration["batches_done"] = number = configuration.get("batches_done", 0) + 1
        return _integrate_batch(choice(experiments), number, as_dials_does)

    return wrapper


def _integrate_batch(extension: Extension, number: int, as_dials_does: Callable[[], Any]) -> Any:
    require_numba()
    from dials_gmodel.io.sweeps import lattices_beside
    from dials_gmodel.plugin.finish import finish
    from dials_gmodel.plugin.images import quick_masks
    from dials_gmodel.plugin.plan import log_switches
    from dials_gmodel.plugin.stills import OTHER_LATTICES
    from dials_gmodel.plugin.verdict import conclude

    if extension.algorithm == "gmodel":
        if number == 1:
            log_switches(extension, is_sweep=False)
        given = [
            e for file in option(extension.params, "input.experiments") or () for e in file.data
        ]
        # The parameters are all that reaches a worker beside its one crystal.
        extension.params.__dict__[OTHER_LATTICES] = lattices_beside(extension.experiments, given)
    with quick_masks():
        experiments, reflections = as_dials_does()
    problems = finish(reflections, experiments, {})
    conclude(reflections, extension.algorithm, {}, f"integrated_{number}.refl", problems)
    return experiments, reflections
