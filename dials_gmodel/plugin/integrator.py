"""The seam with DIALS' integrators. Any algorithm but ours passes straight through."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dials_gmodel import __version__
from dials_gmodel.io.dials_types import Experiments, Params, Table, option
from dials_gmodel.log import details_on_request, logger
from dials_gmodel.plugin.extension import Extension
from dials_gmodel.plugin.patching import Patch, apply, or_else, replaced, require
from dials_gmodel.requirements import require_numba

if TYPE_CHECKING:
    from dials_gmodel.plugin.plan import Plan

NAMES = ("glm", "gmodel")
TRAVELLING_SCOPES = ("background", "profile", "summation", "lookup", "integrator")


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
        name = scope.algorithm
        path = scope.gmodel.model
        robust = scope.gmodel.robust.algorithm
        if name in NAMES:
            logger.info(
                "\nintegrator=3d_threaded bypasses dials_gmodel: it uses DIALS' own %s fit.", name
            )
        if name == "gmodel":
            require_numba()
            from dials_gmodel.plugin.saved_model import static_model_file

            # DIALS' plain fit counts every neighbouring spot and zinger as background.
            path = static_model_file(self.params, self.experiments)
            robust = robust is not False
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


def choose(choice: functools.partial[Any]) -> None:
    """Set the background algorithm of this process, where DIALS keeps it."""
    from dials.array_family import flex

    flex.reflection_table.background_algorithm = staticmethod(choice)


@functools.cache
def hook_integrator() -> None:
    """Make the patch, once."""
    with or_else("gmodel.model must be set, and workers that are not forked use DIALS' glm"):
        from dials.algorithms.integration import integrator, processor

        require(processor, "multi_node_parallel_map", "func iterable njobs nproc")
        require(integrator.Integrator3D, "finalize_reflections", "reflections experiments params")
        require(integrator.Integrator3D, "fit_profiles", "self")
        require(integrator.Integrator3D.ProcessorClass, "process", "self")
        apply(Patch(integrator.Integrator, "integrate", "self", _around_integration))


def _around_integration(integrate: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        from dials.array_family import flex

        choice = flex.reflection_table.background_algorithm
        extension = choice(self.experiments)
        if not isinstance(extension, Extension):
            return integrate(self, *args, **kwargs)
        try:
            return _integrate(self, extension, lambda: integrate(self, *args, **kwargs))
        finally:
            choose(choice)

    return wrapper


def _integrate(integrator: Any, extension: Extension, as_dials_does: Callable[[], Table]) -> Table:
    """Build or check the model before the workers start, and judge the table afterwards."""
    require_numba()
    from dials.algorithms.integration import processor

    from dials_gmodel.io.jobs.cluster import parallel_map
    from dials_gmodel.plugin.finish import finish
    from dials_gmodel.plugin.images import marks_masked
    from dials_gmodel.plugin.plan import plan_run
    from dials_gmodel.plugin.verdict import conclude

    logger.info("\nBackground algorithm: %s from dials_gmodel %s", extension.name, __version__)
    with details_on_request():
        plan = plan_run(extension)
    own_fit = bool(plan) and all(prepared.own_fit for prepared in plan.values())
    finalize = integrator.finalize_reflections
    problems = []
    by_batch = hasattr(extension.params, "individual_log_verbosity")  # dials.ssx_integrate

    def finalize_reflections(*arguments: Any) -> tuple[Table, Experiments]:
        reflections, experiments = finalize(*arguments)
        problems.extend([] if by_batch else finish(reflections, experiments, plan))
        return reflections, experiments

    with (
        replaced(processor, multi_node_parallel_map=parallel_map),
        marks_masked(extension.experiments),
        replaced(
            integrator,
            ProcessorClass=_with_our_tasks(integrator.ProcessorClass, extension, plan),
            fit_profiles=(lambda: None) if own_fit else integrator.fit_profiles,
            finalize_reflections=finalize_reflections,
        ),
    ):
        reflections = as_dials_does()
    if not by_batch:
        output = option(extension.params, "output.reflections")
        conclude(reflections, extension.algorithm, plan, output, problems)
    return reflections


def _with_our_tasks(stock: Any, extension: Extension, plan: Plan) -> type:
    """Return a subclass of one of DIALS' processors, whose tasks take their plan along."""
    # The whole of DIALS' parameters would bring every input file along.
    scopes = {name: option(extension.params.integration, name) for name in TRAVELLING_SCOPES}
    params = _plain(types.SimpleNamespace(integration=types.SimpleNamespace(**scopes)))

    class Processor(stock):
        def process(self) -> Any:
            self.executor.__getstate_manages_dict__ = True  # or DIALS 3.12 cannot pickle a task
            with replaced(self.manager, task=functools.partial(our_task, self.manager.task)):
                return super().process()

    def our_task(stock_task: Callable[[int], Any], index: int) -> Any:
        if not len((task := stock_task(index)).reflections):
            return task
        part = {n: plan[n].on_frames(*task.job) for n in set(task.reflections["id"]) if n in plan}
        return Task(task, functools.partial(type(extension), params, plan=part))

    return Processor


@dataclasses.dataclass
class Task:
    """One of DIALS' jobs. It sets the algorithm itself, which a worker that is not forked lacks."""

    stock: Any
    choice: functools.partial[Any]

    def __call__(self) -> Any:
        from dials_gmodel.plugin.images import quick_masks, read_directly

        choose(self.choice)
        imageset = self.stock.experiments[self.stock.reflections["id"][0]].imageset
        with read_directly(imageset), quick_masks():
            return self.stock()


def _plain(scope: Params) -> Any:
    if not hasattr(scope, "__phil_name__") and not isinstance(scope, types.SimpleNamespace):
        return scope
    values = {name: _plain(v) for name, v in vars(scope).items() if not name.startswith("__")}
    return types.SimpleNamespace(**values)
