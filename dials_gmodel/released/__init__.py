"""Keeps the import paths of earlier releases working, from one table.

The folders that lost modules install the finder when they are imported. The package's top
cannot, as every DIALS command imports it, so its old modules are small files in `top`.
"""

from __future__ import annotations

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable, Sequence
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
PREFIX = "dials_gmodel."


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        homes = MOVED.get(name.removeprefix(PREFIX)) if name.startswith(PREFIX) else None
        if homes is None:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=not homes)

    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED[module.__name__.removeprefix(PREFIX)].split()
        if len(homes) == 1:
            alias(module.__name__)
        for home in reversed(homes):
            names = vars(importlib.import_module(PREFIX + home))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def alias(name: str) -> None:
    """Make an old module, which is being imported, the very module that it moved to."""
    sys.modules[name] = importlib.import_module(PREFIX + MOVED[name.removeprefix(PREFIX)])


def forward_moved_modules() -> None:
    """Let Python import each module of `MOVED` by its old name."""
    if not any(isinstance(finder, _Forwarder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Forwarder())


def retired_names(home: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__` that finds its released names in the module `home`."""

    def find(name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(PREFIX + home), name)

    return find
