"""The parameters of the modeller, for callers that have no phil scope."""

from __future__ import annotations

from types import SimpleNamespace

from dials_gmodel.runtime.dials_types import Params


def modelling_options(nproc: int | None = None, mask: str | None = None) -> Params:
    """Return as much of dials.integrate's parameters as the modeller reads."""
    mp = SimpleNamespace(nproc=nproc, njobs=1, method=None)
    return SimpleNamespace(integration=SimpleNamespace(mp=mp, lookup=SimpleNamespace(mask=mask)))
