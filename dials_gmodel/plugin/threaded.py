"""The patch to the integrator 3d_threaded, which has background algorithms of its own."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

from dials_gmodel.log import logger
from dials_gmodel.plugin.integrator import NAMES
from dials_gmodel.plugin.patching import Patch, apply, or_else, replaced
from dials_gmodel.requirements import require_numba


@functools.cache
def hook_threaded() -> None:
    """Make the patch, once, unless DIALS no longer has this integrator."""
    with or_else("3d_threaded does not know glm or gmodel"):
        from dials.algorithms.integration import integrator

        if threaded := getattr(integrator, "Integrator3DThreaded", None):
            apply(Patch(threaded, "integrate", "self", _around_threaded))


def _around_threaded(integrate: Callable[..., Any]) -> Callable[..., Any]:
    """3d_threaded uses DIALS' own code, so give it a checked file and names that it knows."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        scope = self.params.integration.background
        name, path, robust = scope.algorithm, scope.gmodel.model, scope.gmodel.robust.algorithm
        if name in NAMES:
            logger.info(
                "\nintegrator=3d_threaded bypasses dials_gmodel: it uses DIALS' own %s fit.", name
            )
        if name == "gmodel":
            require_numba()
            from dials_gmodel.plugin.saved_model import static_model_file

            # DIALS' plain fit counts every neighbouring spot and zinger as background.
            path, robust = static_model_file(self.params, self.experiments), robust is not False
        if name in ("gmodel", "stock_gmodel"):
            _export_threaded_gmodel()
        with (
            replaced(
                scope, algorithm=name.removeprefix("stock_") if isinstance(name, str) else name
            ),
            replaced(scope.gmodel, model=path),
            replaced(scope.gmodel.robust, algorithm=robust),
        ):
            return integrate(self, *args, **kwargs)

    return wrapper


def _export_threaded_gmodel() -> None:
    """DIALS imports this class from a module that lacks it, so its threaded gmodel never ran."""
    module = importlib.import_module("dials.algorithms.integration.parallel_integrator")
    if not hasattr(module, name := "GModelBackgroundCalculator"):
        compiled = importlib.import_module("dials_algorithms_integration_parallel_integrator_ext")
        setattr(module, name, getattr(compiled, name))
