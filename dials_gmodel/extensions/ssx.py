"""The patches to dials.ssx_integrate. Each passes any other algorithm straight through."""

from __future__ import annotations

import functools
import itertools
import sys
import types
from collections.abc import Callable
from typing import Any

from dials_gmodel.extensions.integrators import NAMES, choose
from dials_gmodel.runtime.dials_types import Params
from dials_gmodel.runtime.patching import Patch, apply, or_else

SSX = "dials.algorithms.integration.ssx.ssx_integrate"


def hook_ssx(module: types.ModuleType) -> None:
    """Make the patches, once DIALS has imported the module `SSX`."""
    apply(
        Patch(module.SimpleIntegrator, "__init__", "self params", _choosing_for_ssx),
        Patch(module.OutputAggregator, "__init__", "self", _judging_batches),
    )


def _choosing_for_ssx(initialise: Callable[..., Any]) -> Callable[..., Any]:
    """Before DIALS 3.14, the ellipsoid integrator ignores `background.algorithm`."""

    def wrapper(self: Any, params: Params, *args: Any, **kwargs: Any) -> None:
        from dials.extensions import Background

        initialise(self, params, *args, **kwargs)
        if str(name := params.integration.background.algorithm).removeprefix("stock_") in NAMES:
            choose(functools.partial(Background.load(name), params))

    return wrapper


def _judging_batches(initialise: Callable[..., Any]) -> Callable[..., Any]:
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
    with or_else("dials.ssx_integrate gets no verdict"):
        apply(Patch(command, "process_batch", "sub_tables sub_expts configuration", _with_verdict))


def _with_verdict(process: Callable[..., Any]) -> Callable[..., Any]:
    numbers = itertools.count(1)

    def wrapper(
        tables: Any, experiments: Any, configuration: Any, *args: Any, **kwargs: Any
    ) -> Any:
        result = process(tables, experiments, configuration, *args, **kwargs)
        if configuration["params"].integration.background.algorithm == "gmodel":
            from dials_gmodel.extensions.verdict import give_verdict

            give_verdict(result[1], None, f"integrated_{next(numbers)}.refl")
        return result

    return wrapper
