"""Take the bias out of the error model of dials.scale, for data that gmodel integrated.

dials.scale loads every scaling model that is registered. `Hook` is registered as one, to be loaded,
and then takes itself off the list of choices. docs/scaling.md has the derivation.
"""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from libtbx import phil

from dials_gmodel.host.options import option
from dials_gmodel.runtime.log import logger
from dials_gmodel.runtime.patching import AfterImport, Patch, apply, or_else

NAME, SCALING = "dials_gmodel", "dials.algorithms.scaling"
CONSEQUENCE = "dials.scale keeps its own error model"
# The modules that hold DIALS' function of the deviations. The second only plots them.
HOLDERS = f"{SCALING}.error_model.error_model", f"{SCALING}.observers"
LEAST_FREEDOM = 0.05  # 1 - h; lower magnifies rounding where one observation has all the weight
PHIL = """
debias = Auto
  .type = bool
  .help = "Correct the error model for the degree of freedom that each merged mean uses up."
          "Auto: if background.algorithm=gmodel integrated any of the data."
"""

_state = types.SimpleNamespace(correcting=False)


class _Scope:
    """DIALS asks for these parameters after it has listed the choices, so ours is struck then."""

    def __get__(self, instance: Any, owner: type) -> Any:
        with or_else(f"{NAME} is listed as a scaling model, which it is not"):
            listed = sys.modules[f"{SCALING}.model.model"].model_phil_scope
            (choice,) = listed.get_without_substitution("model")
            choice.words = [word for word in choice.words if word.value != NAME]
        return phil.parse(PHIL)


class Hook:
    """Not a scaling model: only the parameter that turns the correction off."""

    phil_scope = _Scope()


def is_biased(deviations: Callable[..., Any]) -> bool:
    """Tell whether DIALS multiplies a deviation by √((n-1)/n), from two of ±1 with sigmas of 1."""
    ones = np.ones(2)
    pair = types.SimpleNamespace(
        intensities=np.array([1.0, -1.0]), inverse_scale_factors=ones, Ih_values=0 * ones
    )
    return bool(np.allclose(np.abs(deviations(pair, 2 * ones, ones)), 0.5**0.5))


def _corrected(deviations: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(table: Any, n_h: Any, sigmas: Any) -> Any:
        if not _state.correcting:
            return deviations(table, n_h, sigmas)
        scale = table.inverse_scale_factors
        weight = table.weights * scale**2
        freedom = np.maximum(1 - weight / table.sum_in_groups(weight, "per_refl"), LEAST_FREEDOM)
        return (table.intensities / scale - table.Ih_values) / (sigmas * np.sqrt(freedom))

    return wrapper


def _by_gmodel(table: Any) -> bool:
    """Our glm lacks the first of these columns, and DIALS' gmodel the second."""
    names = "background.scale", "background.outcome"
    if not all(name in table for name in names):
        return False
    return bool(((table[names[0]] > 0) & (table[names[1]] > 0)).count(True))


def _deciding(optimise: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        wanted = option(self.params, f"{NAME}.debias")
        if not isinstance(wanted, bool):
            scalers = getattr(self, "single_scalers", None) or [self]
            wanted = any(_by_gmodel(scaler.reflection_table) for scaler in scalers)
        _state.correcting = wanted and _install()
        if _state.correcting and getattr(_state, "told", None) is not self.params:
            _state.told = self.params
            logger.info(
                "dials_gmodel: the error model is corrected for multiplicity. "
                "dials_gmodel.debias=False turns that off."
            )
        return optimise(self, *args, **kwargs)

    return wrapper


@functools.cache
def _install() -> bool:
    """Wrap DIALS' function of the deviations, if it has the bias."""
    with or_else(CONSEQUENCE):
        holders = [sys.modules[name] for name in HOLDERS if name in sys.modules]
        if is_biased(holders[0].calc_deltahl):
            apply(
                *(Patch(h, "calc_deltahl", "Ih_table n_h sigmaprime", _corrected) for h in holders)
            )
            return True
    return False


def _hook_scalers(module: types.ModuleType) -> None:
    name = "perform_error_optimisation"
    owners = (c for c in vars(module).values() if isinstance(c, type) and name in vars(c))
    if not (patches := [Patch(owner, name, "", _deciding) for owner in owners]):
        raise AttributeError(f"no scaler has {name}")
    apply(*patches)


AfterImport(f"{SCALING}.scaler", _hook_scalers, CONSEQUENCE)
