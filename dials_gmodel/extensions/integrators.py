"""The patches to DIALS' integrators, made once one of our algorithms is chosen.

Each passes any other algorithm straight through.
"""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

from dials_gmodel import __version__
from dials_gmodel.runtime.dials_types import Params, Table
from dials_gmodel.runtime.log import details_on_request, logger
from dials_gmodel.runtime.patching import Patch, apply, or_else, replaced, require
from dials_gmodel.runtime.requirements import require_numba

VARIANCES = "dials_gmodel.host.reflections.variances"

TRAVELLING_SCOPES = ("background", "profile", "summation", "lookup", "integrator")

NAMES = ("glm", "gmodel")


def current_choice() -> Any:
    """Return the callable that makes the background algorithm of this process."""
    from dials.array_family import flex

    choice = flex.reflection_table.background_algorithm
    return choice if isinstance(choice, functools.partial) and choice.args else None


def our_choice() -> Any:
    """Return the `current_choice` if it is one of our algorithms, or else None."""
    choice = current_choice()
    return (
        choice
        if choice and getattr(choice.func, "__module__", "").startswith("dials_gmodel.")
        else None
    )


def choose(choice: functools.partial[Any]) -> None:
    """Set the background algorithm of this process, and patch DIALS if it is ours."""
    from dials.array_family import flex

    flex.reflection_table.background_algorithm = staticmethod(choice)
    if our_choice():
        hook_integrators()


@functools.cache
def hook_integrators() -> None:
    """Make the patches, once."""
    with or_else("gmodel.model must be set, and workers that are not forked use DIALS' glm"):
        from dials.algorithms.integration import integrator, processor
        from dials.array_family import flex

        # These are replaced while we integrate.
        require(processor, "multi_node_parallel_map", "func iterable njobs nproc")
        require(integrator.Integrator3D, "finalize_reflections", "reflections experiments params")
        require(integrator.Integrator3D, "fit_profiles", "self")
        processor.Executor.__getstate_manages_dict__ = True  # or DIALS 3.12 cannot pickle a task
        apply(
            Patch(integrator.Integrator, "integrate", "self", _around_integration),
            Patch(processor.Task, "__init__", "self index job experiments", _carrying_choice),
            Patch(processor.Task, "__call__", "self", _around_task),
            Patch(flex.reflection_table, "compute_summed_intensity", "self", _with_model_variance),
            Patch(
                flex.reflection_table,
                "compute_fitted_intensity",
                "self fitter",
                _with_fitted_variance,
            ),
        )


def _around_integration(integrate: Callable[..., Any]) -> Callable[..., Any]:
    """Check or build the model before the workers start, and report the fits afterwards."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not (choice := our_choice()):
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
        try:
            with (
                replaced(processor, multi_node_parallel_map=parallel_map),
                marks_masked(self.experiments),
                fitting_profiles(self, prepared),
            ):
                reflections = integrate(self, *args, **kwargs)
        finally:
            choose(choice)
        take(reflections, SUMMED + FITTED)
        conclude(reflections, prepared)
        return reflections

    return wrapper


def _carrying_choice(initialise: Callable[..., Any]) -> Callable[..., Any]:
    """DIALS keeps the choice on a class, which a worker that is not forked never sees."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        if (choice := our_choice()) and choice.args[0] is not None:
            self.background_choice = _PickledChoice(choice, self.job, self.reflections)

    return wrapper


def _around_task(run: Callable[..., Any]) -> Callable[..., Any]:
    """A job unpickles several tasks before it runs any, and each has its own part of the plan."""

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if carried := getattr(self, "background_choice", None):
            choose(carried.choice)
        if not our_choice():
            return run(self, *args, **kwargs)
        from dials_gmodel.host.images.lending import read_directly

        with read_directly(self.experiments[self.reflections["id"][0]].imageset):
            return run(self, *args, **kwargs)

    return wrapper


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
