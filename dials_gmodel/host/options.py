"""DIALS' parameters, of which not every caller has all, or any."""

from __future__ import annotations

import operator
from types import SimpleNamespace
from typing import Any

from dials_gmodel.runtime.dials_types import Params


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
