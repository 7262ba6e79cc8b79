"""Names for DIALS' objects, which have no usable stubs, and access to its parameters."""

import operator
from types import SimpleNamespace
from typing import Any, TypeAlias

Beam: TypeAlias = Any  # dxtbx.model.Beam
Detector: TypeAlias = Any  # dxtbx.model.Detector
DetectorPanel: TypeAlias = Any  # dxtbx.model.Panel
Experiment: TypeAlias = Any  # dxtbx.model.Experiment
Experiments: TypeAlias = Any  # dxtbx.model.ExperimentList
ImageSet: TypeAlias = Any  # dxtbx.imageset.ImageSet, or an ImageSequence
Table: TypeAlias = Any  # dials.array_family.flex.reflection_table
Params: TypeAlias = Any  # a libtbx.phil scope, extracted
Parser: TypeAlias = Any  # dials.util.options.ArgumentParser


def modelling_options(nproc: int | None = None, mask: str | None = None) -> Params:
    """Return as much of dials.integrate's parameters as the modeller reads."""
    mp = SimpleNamespace(nproc=nproc, njobs=1, method=None)
    return SimpleNamespace(integration=SimpleNamespace(mp=mp, lookup=SimpleNamespace(mask=mask)))


def option(params: Params, path: str, otherwise: Any = None) -> Any:
    """Return a parameter such as prediction.force_static, if this program has it."""
    try:
        return operator.attrgetter(path)(params)
    except AttributeError:
        return otherwise
