"""The import paths and names of earlier releases, in tables.

The package's `__init__.py` comes here for a module or a name that it cannot find, and to give
classes their released members back. No other live file refers to this folder.
"""

from __future__ import annotations

import functools
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import inspect
import operator
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from dials_gmodel.released import members

# An old module, and the modules that now hold its names.
MOVED = {
    "arrays": "runtime.arrays",
    "code_cache": "runtime.code_cache",
    "compiled": "runtime.compiled",
    "dials_types": "runtime.dials_types",
    "errors": "runtime.errors",
    "files": "runtime.files",
    "log": "runtime.log",
    "memory": "runtime.memory",
    "requirements": "runtime.requirements",
    "threads": "runtime.threads",
    "host.bitshuffle": "host.images.bitshuffle",
    "host.cbf": "host.images.cbf",
    "host.direct": "host.images.direct",
    "host.frames": "host.images.frames",
    "host.hdf5": "host.images.hdf5",
    "host.nxmx": "host.images.nxmx",
    "host.exclusion": "host.images.exclusion",
    "host.readout": "host.images.readout",
    "host.cluster": "host.jobs.cluster",
    "host.commands": "host.jobs.commands",
    "host.dispatch": "host.jobs.dispatch",
    "host.grid_engine": "host.jobs.grid_engine",
    "host.progress": "host.jobs.progress",
    "host.resources": "host.jobs.resources",
    "host.dials_table": "tools.reflections.dials_table",
    "host.datasets": "tools.reflections.datasets",
    "host.tables": "host.reflections.tables",
    "host.shoeboxes": "host.reflections.shoeboxes",
    "host.variances": "host.reflections.variances",
    "ice.table": "model.ice_table",
    "fit.non_poisson": "released.fits",
    "fit.under_peak.joint": "released.under_peak.joint",
    "fit.under_peak.neighbours": "released.under_peak.neighbours",
    "fit.under_peak.separate": "released.under_peak.separate",
    "host.reflection_files": "",
    "host.reflection_files.dials_table": "tools.reflections.dials_table",
    "host.reflection_files.formats": "tools.reflections.formats tools.reflections.mtz "
    "tools.reflections.mmcif released.gemmi_groups",
    "host.reflection_files.observations": "tools.reflections.observations",
    "host.reflection_files.reading": "tools.reflections.reading tools.reflections.datasets",
    "model.average": "modelling.smoothing.average modelling.rings.layout",
    "model.broad_spots": "released.broad_spots",
    "model.build": "modelling.build modelling.job modelling.survey.pilot",
    "model.centring": "modelling.rings.centring",
    "model.description": "modelling.description",
    "model.fields": "modelling.smoothing.fields",
    "model.foreground": "modelling.masks.foreground",
    "model.outliers": "modelling.masks.outliers",
    "model.polar": "modelling.published.polar",
    "model.probe": "released.probe",
    "model.published": "modelling.published.filtering",
    "model.pyramid": "modelling.smoothing.pyramid",
    "model.radial": "modelling.rings.radial",
    "model.spectral": "modelling.smoothing.spectral",
    "model.statistics": "modelling.survey.statistics released.survey modelling.frames",
    "model.survey": "modelling.survey.passes",
    "modelling.masks.broad_spots": "released.broad_spots",
    "modelling.check.shot": "released.stills modelling.shot",
    "simulate.agreement": "testing.validation.agreement",
    "simulate.processing": "testing.validation.processing",
    "simulate.real_images": "testing.validation.real_images",
    "simulate.real_recipes": "testing.validation.real_recipes",
    "simulate.scoring": "testing.validation.scoring",
    "ice.verdict": "report.ice_verdict",
    "ice.in_images": "report.ice_in_images",
    "ice.decision": "tools.compare.decision",
    "ice.merging": "tools.compare.merging",
    "report.comparison": "tools.compare.result",
    "validation.exercise": "command_line.common.exercise",
    "host.reflections.datasets": "tools.reflections.datasets",
    "host.reflections.dials_table": "tools.reflections.dials_table",
    "host.reflections.strong": "tools.reflections.strong",
    "report.page": "tools.pages.page",
    "report.subject": "tools.pages.subject",
    "report.screen": "tools.pages.screen",
    "report.ice_plots": "tools.pages.ice_plots",
    "report.inputs": "tools.pages.inputs",
    "command_line.common.memory": "runtime.memory",
}
# Likewise, for all the other modules of a folder.
MOVED_FOLDERS = {
    "ice": "tools.ice",
    "reflections": "tools.reflections",
    "compare": "tools.compare",
    "simulate": "testing.simulate",
    "validation": "testing.validation",
}
# A module, and those that now hold the released names that it has lost.
RETIRED = {
    "extensions.stills": "released.stills",
    "extensions.takeover": "extensions.integrators",
    "fit.boxes": "runtime.loops",
    "fit.glm": "released.fits",
    "fit.prior": "released.unused",
    "fit.profile": "released.under_peak.profile",
    "fit.scale": "released.fits",
    "fit.under_peak.grains": "released.under_peak.grains fit.under_peak.trial_grains",
    "fit.under_peak.solver": "released.under_peak.grains runtime.loops",
    "host.geometry": "released.unused",
    "host.images.cbf": "released.cbf",
    "host.images.nxmx": "released.nxmx",
    "host.jobs.dispatch": "released.survey",
    "host.reflections.shoeboxes": "released.shoeboxes",
    "host.spots": "released.shoeboxes",
    "model.calibration": "released.under_peak.profile model.background",
    "model.geometry": "released.unused",
    "modelling.check.graininess": "released.under_peak.probe",
    "modelling.check.probe": "released.under_peak.probe",
    "modelling.masks.foreground": "released.masks released.members released.unused",
    "modelling.masks.outliers": "released.masks released.lift modelling.masks.pixels",
    "modelling.masks.tiles": "released.unused",
    "modelling.shot": "released.unused",
    "modelling.smoothing.spectral": "released.unused",
    "modelling.survey.detector": "modelling.frames",
    "modelling.survey.passes": "released.survey",
    "modelling.survey.pilot": "released.survey",
    "modelling.survey.statistics": "modelling.frames",
    "report.text": "tools.ice.comparison",
    "testing.simulate.instrument": "released.unused",
    "tools.ice.spots": "released.unused",
    "tools.pages.ice_plots": "released.plots",
}
# A class with its released fields, in order. Each is old=new if it was renamed. If it is gone, it
# is old=, and members.py stands in for it.
FIELDS = {
    "fit.photons:Photons": "boxes noise lift=pedestal",
    "fit.under_peak.trial_grains:Grains": "rates sand=overdispersion width_px length_px "
    "sigma_frames",
    "model.calibration:Calibration": "geometry noise prior profile= grains ring_inv_d shade zones",
    "modelling.survey.totals:Totals": "counts exposure tally guide_sums=rough_sums",
}
PREFIX = "dials_gmodel."


class _Forwarder(importlib.abc.Loader):
    def __init__(self, homes: list[str]):
        self.homes = homes

    def exec_module(self, module: ModuleType) -> None:
        if len(self.homes) == 1:  # then it is the very module that it moved to
            sys.modules[module.__name__] = _module(self.homes[0])
        for home in reversed(self.homes):
            names = vars(_module(home))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        vars(module)["__getattr__"] = functools.partial(_find, self.homes, module.__name__)


def _module(name: str) -> ModuleType:
    return importlib.import_module(PREFIX + name)


def _find(homes: list[str], module: str, name: str) -> Any:
    for home in () if name.startswith("_") else map(_module, homes):
        if hasattr(home, name):
            return getattr(home, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def moved_module(name: str) -> importlib.machinery.ModuleSpec | None:
    """Return what Python needs to import a module by its old name, if it had that name."""
    old = name.removeprefix(PREFIX)
    homes, (folder, _, rest) = MOVED.get(old), old.partition(".")
    if homes is None and folder in MOVED_FOLDERS:
        homes = rest and f"{MOVED_FOLDERS[folder]}.{rest}"
        if homes and not importlib.util.find_spec(PREFIX + homes):
            return None
    if homes is None:
        return None
    return importlib.machinery.ModuleSpec(name, _Forwarder(homes.split()), is_package=not homes)


def retired_name(module: str, name: str) -> Any:
    """Return what a module once had by this name."""
    return _find(RETIRED.get(module.removeprefix(PREFIX), "").split(), module, name)


def restore_members(module: ModuleType) -> None:
    """Give the classes of a module that has just been run the members that they have lost."""
    for name, owner in list(vars(module).items()):
        key = f"{module.__name__.removeprefix(PREFIX)}:{name}"
        if key in FIELDS:
            _accept_fields(owner, FIELDS[key].split())
        for member, value in members.LOST.get(key, {}).items():
            setattr(owner, member, value)


def _accept_fields(owner: Any, fields: list[str]) -> None:
    """Have a named tuple or a data class take its released arguments, and show its old fields."""
    now = {field.partition("=")[0]: field.rpartition("=")[2] for field in fields}

    def translating(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def wrapper(first: Any, /, *args: Any, **kwargs: Any) -> Any:
            given = dict(zip(now, args, strict=False)) | kwargs
            named = {now.get(key, key): value for key, value in given.items() if now.get(key, key)}
            named |= dict(zip(later, args[len(now) :], strict=False))
            return method(first, **named)

        return wrapper

    signature = inspect.signature(owner)
    live = dict(signature.parameters)
    later = [name for name in live if name not in now.values()]
    unread = inspect.Parameter("unread", inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None)
    old = [live.get(new, unread).replace(name=name) for name, new in now.items()]
    owner.__signature__ = signature.replace(parameters=[*old, *map(live.__getitem__, later)])
    for method in ("__new__", "_replace") if issubclass(owner, tuple) else ("__init__",):
        setattr(owner, method, translating(getattr(owner, method)))
    for name, new in now.items():
        if new not in (name, ""):
            setattr(owner, name, property(operator.attrgetter(new)))


def forward_moved_modules() -> None:
    """Do nothing: importing the package does this now."""


def retired_names(home: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__` that finds its released names in the module `home`."""

    def find(name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(PREFIX + home), name)

    return find
