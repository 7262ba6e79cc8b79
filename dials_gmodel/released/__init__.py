"""The import paths and names of earlier releases, in two tables.

The package's `__init__.py` comes here only for a module or a name that it cannot find.
"""

from __future__ import annotations

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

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
    "host.dials_table": "host.reflections.dials_table",
    "host.datasets": "host.reflections.datasets",
    "host.tables": "host.reflections.tables",
    "host.shoeboxes": "host.reflections.shoeboxes",
    "host.variances": "host.reflections.variances",
    "ice.table": "model.ice_table",
    "fit.non_poisson": "released.fits",
    "fit.under_peak.joint": "released.under_peak.joint",
    "fit.under_peak.neighbours": "released.under_peak.neighbours",
    "fit.under_peak.separate": "released.under_peak.separate",
    "host.reflection_files": "",
    "host.reflection_files.dials_table": "host.reflections.dials_table",
    "host.reflection_files.formats": "reflections.formats reflections.mtz reflections.mmcif "
    "released.gemmi_groups",
    "host.reflection_files.observations": "reflections.observations",
    "host.reflection_files.reading": "reflections.reading host.reflections.datasets",
    "model.average": "modelling.smoothing.average modelling.rings.layout",
    "model.broad_spots": "released.broad_spots",
    "model.build": "modelling.build modelling.job modelling.survey.pilot",
    "model.centring": "modelling.rings.centring",
    "model.description": "modelling.description",
    "model.fields": "modelling.smoothing.fields",
    "model.foreground": "modelling.masks.foreground released.masks",
    "model.outliers": "modelling.masks.outliers released.masks released.lift",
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
    "simulate.agreement": "validation.agreement",
    "simulate.processing": "validation.processing",
    "simulate.real_images": "validation.real_images",
    "simulate.real_recipes": "validation.real_recipes",
    "simulate.scoring": "validation.scoring",
}
# A module, and the one that now holds the released names that it has lost.
RETIRED = {
    "extensions.stills": "released.stills",
    "fit.glm": "released.fits",
    "fit.prior": "released.unused",
    "fit.profile": "released.under_peak.profile",
    "fit.under_peak.grains": "released.under_peak.sand",
    "host.geometry": "released.unused",
    "host.images.cbf": "released.cbf",
    "host.images.nxmx": "released.nxmx",
    "host.jobs.dispatch": "released.survey",
    "host.reflections.shoeboxes": "released.shoeboxes",
    "model.calibration": "released.under_peak.profile",
    "model.geometry": "released.unused",
    "modelling.check.probe": "released.under_peak.probe",
    "modelling.masks.foreground": "released.unused",
    "modelling.masks.outliers": "released.lift",
    "modelling.masks.tiles": "released.unused",
    "modelling.shot": "released.unused",
    "modelling.smoothing.spectral": "released.unused",
    "modelling.survey.detector": "modelling.frames",
    "modelling.survey.statistics": "modelling.frames",
    "report.ice_plots": "released.plots",
    "simulate.instrument": "released.unused",
}
PREFIX = "dials_gmodel."


class _Forwarder(importlib.abc.Loader):
    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED[module.__name__.removeprefix(PREFIX)].split()
        if len(homes) == 1:  # then it is the very module that it moved to
            sys.modules[module.__name__] = importlib.import_module(PREFIX + homes[0])
        for home in reversed(homes):
            names = vars(importlib.import_module(PREFIX + home))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def moved_module(name: str) -> importlib.machinery.ModuleSpec | None:
    """Return what Python needs to import a module by its old name, if it had that name."""
    if (homes := MOVED.get(name.removeprefix(PREFIX))) is None:
        return None
    return importlib.machinery.ModuleSpec(name, _Forwarder(), is_package=not homes)


def retired_name(module: str, name: str) -> Any:
    """Return what a module once had by this name."""
    home = RETIRED.get(module.removeprefix(PREFIX))
    if home is None or not hasattr(found := importlib.import_module(PREFIX + home), name):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(found, name)


def forward_moved_modules() -> None:
    """Do nothing: importing the package does this now."""


def retired_names(home: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__` that finds its released names in the module `home`."""

    def find(name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(PREFIX + home), name)

    return find
