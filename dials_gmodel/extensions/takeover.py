"""All that alters DIALS' integration.

On import, the names `glm` and `gmodel` pass from the built-in extensions to ours. That
happens whenever DIALS builds its parameters, so it imports nothing heavy. The other changes
wait until an extension is chosen for an integration.
"""

from __future__ import annotations

import functools
import importlib
import inspect
import itertools
import sys
import types
from collections.abc import Callable
from typing import Any

from dials_gmodel import __version__
from dials_gmodel.extensions.patching import AfterImport, Patch, apply, warn
from dials_gmodel.runtime.dials_types import Params, Table
from dials_gmodel.runtime.log import details_on_request, logger
from dials_gmodel.runtime.requirements import numba_problem, require_numba

BUILT_INS = {
    "glm": ("dials.extensions.glm_background_ext", "GLMBackgroundExt"),
    "gmodel": ("dials.extensions.gmodel_background_ext", "GModelBackgroundExt"),
}
SSX = "dials.algorithms.integration.ssx.ssx_integrate"
VARIANCES = "dials_gmodel.host.reflections.variances"
TRAVELLING_SCOPES = ("background", "profile", "summation", "lookup", "integrator")


class _PrivatePhil:
    """Hides an extension's scope from DIALS' list, but not from the extension itself."""

    def __init__(self, phil: Callable[[], Any]):
        self.phil = phil

    def __get__(self, instance: Any, owner: type) -> Callable[[], Any]:
        return self.phil if instance is not None else lambda: None


def claim_name(ours: Any) -> Any:
    """Class decorator: take the name of a built-in, or else stand aside."""
    if not _rename_built_ins():
        ours.name = f"dials_gmodel_{ours.name}"
        ours.phil = _PrivatePhil(ours.phil)
    return ours


@functools.cache
def _rename_built_ins() -> bool:
    try:
        from dials.extensions import Background

        stock = {n: getattr(importlib.import_module(m), c) for n, (m, c) in BUILT_INS.items()}
        scopes = {name: extension.phil for name, extension in stock.items()}
        if not callable(Background.extensions):
            raise TypeError("Background.extensions has changed")
        inspect.signature(Background.load).bind("glm")
    except Exception as error:
        warn("its glm and gmodel are switched off", error)
        return False
    for name, extension in stock.items():
        extension.name = f"stock_{name}"
        extension.phil = _PrivatePhil(scopes[name])  # they read our scopes, which are supersets
    Background.load = classmethod(_loader(Background.load))
    AfterImport(SSX, _hook_ssx, "dials.ssx_integrate may not use it")
    return True


def _loader(stock_load: Callable[..., Any]) -> Callable[..., Any]:
    def load(cls: Any, name: str, *args: Any, **kwargs: Any) -> Any:
        """Find an extension by its class's name: the names of the entry points are doubled."""
        _hook_integration()
        if name == "glm" and not _can_compile():
            name = "stock_glm"
        named = (e for e in cls.extensions() if getattr(e, "name", None) == name)
        return next(named, None) or stock_load(name, *args, **kwargs)

    return load


@functools.cache
def _can_compile() -> bool:
    """xia2 always asks for glm, and must go on working."""
    if problem := numba_problem():
        logger.warning("Warning: DIALS' own glm is used, not that of dials_gmodel, as %s", problem)
    return not problem


def _hook_ssx(module: types.ModuleType) -> None:
    apply(
        Patch(module.SimpleIntegrator, "__init__", "self params", _choosing_for_ssx),
        Patch(module.OutputAggregator, "__init__", "self", _judging_batches),
    )


def _choosing_for_ssx(initialise: Callable[..., Any]) -> Callable[..., Any]:
    """Before DIALS 3.14, the ellipsoid integrator ignores `background.algorithm`."""

    def wrapper(self: Any, params: Params, *args: Any, **kwargs: Any) -> None:
        from dials.extensions import Background

        initialise(self, params, *args, **kwargs)
        if str(name := params.integration.background.algorithm).removeprefix("stock_") in BUILT_INS:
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
    try:
        apply(Patch(command, "process_batch", "sub_tables sub_expts configuration", _with_verdict))
    except Exception as error:
        warn("dials.ssx_integrate gets no verdict", error)


def _with_verdict(process: Callable[..., Any]) -> Callable[..., Any]:
    numbers = itertools.count(1)

    def wrapper(
        tables: Any, experiments: Any, configuration: Any, *args: Any, **kwargs: Any
    ) -> Any:
        result, params = (
            process(tables, experiments, configuration, *args, **kwargs),
            configuration["params"],
        )
        if params.integration.background.algorithm == "gmodel":
            from dials_gmodel.extensions.verdict import give_verdict

            give_verdict(result[1], None, f"integrated_{next(numbers)}.refl")
        return result

    return wrapper


def current_choice() -> Any:
    """Return the callable that makes the background algorithm of this process."""
    from dials.array_family import flex

    choice = flex.reflection_table.background_algorithm
    return choice if isinstance(choice, functools.partial) and choice.args else None


def choose(choice: functools.partial[Any]) -> None:
    """Set the background algorithm of this process."""
    from dials.array_family import flex

    _hook_integration()
    flex.reflection_table.background_algorithm = staticmethod(choice)


@functools.cache
def _hook_integration() -> None:
    try:
        from dials.algorithms.integration import integrator, processor
        from dials.array_family import flex

        table = flex.reflection_table
        patches = [
            Patch(integrator.Integrator, "integrate", "self", _around_integration),
            Patch(processor.Task, "__init__", "self index job experiments", _carrying_choice),
            Patch(processor.Task, "__call__", "self", _around_task),
            Patch(table, "compute_summed_intensity", "self", _with_model_variance),
            Patch(table, "compute_fitted_intensity", "self fitter", _with_fitted_variance),
        ]
        if threaded := getattr(integrator, "Integrator3DThreaded", None):
            patches.append(Patch(threaded, "integrate", "self", _around_threaded))
        _ = processor.multi_node_parallel_map, integrator.Integrator3D.finalize_reflections
        processor.Executor.__getstate_manages_dict__ = True  # or DIALS 3.12 cannot pickle a task
        apply(*patches)
    except Exception as error:
        warn("gmodel.model must be set, and workers that are not forked use DIALS' glm", error)


def _is_ours(choice: Any) -> bool:
    return choice is not None and choice.func.__module__.startswith("dials_gmodel.")


def _around_integration(integrate: Callable[..., Any]) -> Callable[..., Any]:
    """Check or build the model before the workers start, and report the fits afterwards."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not _is_ours(choice := current_choice()):
            return integrate(self, *args, **kwargs)
        require_numba()
        from dials.algorithms.integration import processor

        from dials_gmodel.extensions.outcomes import conclude
        from dials_gmodel.extensions.own_fit import fitting_profiles
        from dials_gmodel.host.images.marks import marks_masked
        from dials_gmodel.host.jobs.cluster import parallel_map
        from dials_gmodel.host.reflections.variances import FITTED, SUMMED, take

        extension, params = choice.func, choice.args[0]
        logger.info("\nBackground algorithm: %s from dials_gmodel %s", extension.name, __version__)
        with details_on_request():
            prepared = extension.prepare(params, self.experiments, self.reflections)
        choose(prepared)
        stock_map = processor.multi_node_parallel_map
        processor.multi_node_parallel_map = parallel_map
        try:
            with marks_masked(self.experiments), fitting_profiles(self, prepared):
                reflections = integrate(self, *args, **kwargs)
        finally:
            processor.multi_node_parallel_map = stock_map
            choose(choice)
        take(reflections, SUMMED + FITTED)
        conclude(reflections, prepared)
        return reflections

    return wrapper


def _around_threaded(integrate: Callable[..., Any]) -> Callable[..., Any]:
    """3d_threaded uses DIALS' own code, so give it a checked file and names that it knows."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        scope = self.params.integration.background
        name, path, robust = scope.algorithm, scope.gmodel.model, scope.gmodel.robust
        before = robust.algorithm
        try:
            if name in BUILT_INS:
                logger.info("\n3d_threaded bypasses dials_gmodel: it uses DIALS' own %s fit.", name)
            if name == "gmodel":
                require_numba()
                from dials_gmodel.extensions.preparation import static_model_file

                scope.gmodel.model = static_model_file(self.params, self.experiments)
                # DIALS' plain fit counts every neighbouring spot and zinger as background.
                robust.algorithm = robust.algorithm is not False
            if name.endswith("gmodel"):
                _export_threaded_gmodel()
            scope.algorithm = name.removeprefix("stock_")
            return integrate(self, *args, **kwargs)
        finally:
            scope.algorithm, scope.gmodel.model = name, path
            robust.algorithm = before

    return wrapper


def _export_threaded_gmodel() -> None:
    """DIALS imports this class from a module that lacks it, so its threaded gmodel never ran."""
    module = importlib.import_module("dials.algorithms.integration.parallel_integrator")
    if not hasattr(module, name := "GModelBackgroundCalculator"):
        compiled = importlib.import_module("dials_algorithms_integration_parallel_integrator_ext")
        setattr(module, name, getattr(compiled, name))


def _with_model_variance(summation: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Table, *args: Any, **kwargs: Any) -> Any:
        result = summation(self, *args, **kwargs)
        if variances := sys.modules.get(VARIANCES):  # or no fit of ours ran
            variances.correct_summation(self)
        return result

    return wrapper


def _with_fitted_variance(fitting: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Table, *args: Any, **kwargs: Any) -> Any:
        if not (variances := sys.modules.get(VARIANCES)):
            return fitting(self, *args, **kwargs)
        with variances.corrected_profile_fit(self):
            return fitting(self, *args, **kwargs)

    return wrapper


def _carrying_choice(initialise: Callable[..., Any]) -> Callable[..., Any]:
    """DIALS keeps the choice on a class, which a worker that is not forked never sees."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        choice = current_choice()
        if choice is not None and choice.args[0] is not None:
            self.background_choice = _PickledChoice(
                choice, getattr(self, "job", None), self.reflections
            )

    return wrapper


def _around_task(run: Callable[..., Any]) -> Callable[..., Any]:
    """A job unpickles several tasks before it runs any, and each has its own part of the plan."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if carried := getattr(self, "background_choice", None):
            choose(carried.choice)
        if not _is_ours(current_choice()):
            return run(self, *args, **kwargs)
        from dials_gmodel.host.images.lending import read_directly

        with read_directly(self.experiments[self.reflections["id"][0]].imageset):
            return run(self, *args, **kwargs)

    return wrapper


class _PickledChoice:
    """Travels in a pickled task, and sets the background algorithm wherever it is unpickled.

    A task is pickled once for its job, and again for that job's pool of processes.
    """

    def __init__(
        self, choice: functools.partial[Any], frames: Any = None, reflections: Table = None
    ):
        self.choice, self.frames, self.reflections = choice, frames, reflections

    def __getstate__(self) -> functools.partial[Any]:
        if self.reflections is None:  # it has been here before
            return self.choice
        # The whole of DIALS' parameters would bring every input file along.
        whole = self.choice.args[0].integration
        parts = {n: _plain(getattr(whole, n)) for n in TRAVELLING_SCOPES if hasattr(whole, n)}
        params = types.SimpleNamespace(integration=types.SimpleNamespace(**parts))
        keywords = {
            name: plan.for_job(self.frames, set(self.reflections["id"]))
            for name, plan in self.choice.keywords.items()
        }
        return functools.partial(self.choice.func, params, **keywords)

    def __setstate__(self, choice: functools.partial[Any]) -> None:
        self.choice, self.frames, self.reflections = choice, None, None
        choose(choice)


def _plain(scope: Params) -> Any:
    if not hasattr(scope, "__phil_name__") and not isinstance(scope, types.SimpleNamespace):
        return scope
    values = {name: _plain(v) for name, v in vars(scope).items() if not name.startswith("__")}
    return types.SimpleNamespace(**values)
