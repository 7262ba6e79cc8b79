"""Take the bias out of the error model of dials.scale, for data that gmodel integrated.

dials.scale loads every scaling model that is registered. `Hook` is registered as one, to be loaded,
and then takes itself off the list of choices. docs/scaling.md has the derivation.
"""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from libtbx import phil

from dials_gmodel.io.columns import FRACTION, by_gmodel
from dials_gmodel.io.dials_types import option
from dials_gmodel.log import logger
from dials_gmodel.plugin.patching import Patch, apply, or_else

NAME, SCALING = "dials_gmodel", "dials.algorithms.scaling"
BY_GMODEL, CORRECT = "by_gmodel", "debias"  # marks on the observations
CONSEQUENCE = "dials.scale keeps its own error model"
LEAST_FREEDOM = 0.05  # 1 - h, where one observation has all the weight
PHIL = """
debias = Auto
  .type = bool
  .help = "Correct the error model for the degree of freedom that each merged mean uses up."
          "Auto: if background.algorithm=gmodel integrated any of the data."
          "False also lets intensity_choice=combine take gmodel's sums in place of its fits."
"""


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
        if CORRECT not in table.Ih_table:
            return deviations(table, n_h, sigmas)
        scale = table.inverse_scale_factors
        weight = table.weights * scale**2
        freedom = np.maximum(1 - weight / table.sum_in_groups(weight, "per_refl"), LEAST_FREEDOM)
        return (table.intensities / scale - table.Ih_values) / (sigmas * np.sqrt(freedom))

    return wrapper


def _noting_the_source(initialise: Callable[..., Any]) -> Callable[..., Any]:
    """Every route to an error model starts from these tables, which drop our columns."""

    def wrapper(self: Any, reflection_tables: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, reflection_tables, *args, **kwargs)
        for block in self.blocked_data_list:
            setattr(block, BY_GMODEL, any(map(by_gmodel, reflection_tables)))

    return wrapper


def _deciding(configure: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Any, table: Any, *args: Any, **kwargs: Any) -> Any:
        params = self.params
        while option(params, "__phil_parent__") is not None:
            params = params.__phil_parent__
        if not isinstance(wanted := option(params, f"{NAME}.debias"), bool):
            wanted = option(table, BY_GMODEL)
        if wanted and _install():
            table.Ih_table[CORRECT] = 1.0  # a column goes with every selection of the rows
            if not vars(params).get("_debias_logged"):
                vars(params)["_debias_logged"] = True
                logger.info(
                    "dials_gmodel: the error model is corrected for multiplicity. "
                    "In dials.scale, dials_gmodel.debias=False turns that off."
                )
        return configure(self, table, *args, **kwargs)

    return wrapper


def _preferring_the_fit(list_choices: Callable[..., Any]) -> Callable[..., Any]:
    """Our fit of a strong spot is nearly its sum, so R_meas would choose between them by chance."""

    def wrapper(combiner: Any, *args: Any) -> Any:
        for scaler in option(combiner, "active_scalers") or [combiner.scaler]:
            wanted = option(scaler.params, f"{NAME}.debias") is not False
            if wanted and FRACTION in scaler.reflection_table and not combiner.Imids:
                combiner.Imids = [0]
                logger.info("dials_gmodel: the fits are scaled, as with combine.Imid=0.")
        return list_choices(combiner, *args)

    return wrapper


@functools.cache
def _install() -> bool:
    """Wrap DIALS' function of the deviations wherever it is held, if it has the bias."""
    with or_else(CONSEQUENCE):
        if is_biased(stock := sys.modules[f"{SCALING}.error_model.error_model"].calc_deltahl):
            modules = (m for m in list(sys.modules.values()) if isinstance(m, types.ModuleType))
            holders = [module for module in modules if vars(module).get("calc_deltahl") is stock]
            apply(
                *(Patch(h, "calc_deltahl", "Ih_table n_h sigmaprime", _corrected) for h in holders)
            )
            return True
    return False


with or_else(CONSEQUENCE):
    from dials.algorithms.scaling import combine_intensities
    from dials.algorithms.scaling.error_model.error_model import BasicErrorModel
    from dials.algorithms.scaling.Ih_table import IhTable

    apply(
        Patch(IhTable, "__init__", "self reflection_tables", _noting_the_source),
        Patch(BasicErrorModel, "configure_for_refinement", "self Ih_table", _deciding),
        Patch(combine_intensities, "_determine_Imids", "combiner", _preferring_the_fit),
    )
