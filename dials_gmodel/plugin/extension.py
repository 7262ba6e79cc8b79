"""What the two extensions share. It imports their work only when that is used."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from dials.util import Sorry
from libtbx.phil import parse

from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Experiments, Params, Table, option
from dials_gmodel.requirements import require_numba

if TYPE_CHECKING:
    from dials_gmodel.plugin.plan import Plan


class RefusalError(InputError, Sorry):
    """Bad input, in the one form that all of DIALS' programs print without a traceback."""


class Extension:
    """DIALS makes one of these for each table of shoeboxes."""

    name: str
    algorithm: str  # its name, unless it had to stand aside
    parameters: str

    @classmethod
    def phil(cls) -> Any:
        """Return the parameters."""
        return parse(cls.parameters)

    def __init__(self, params: Params, experiments: Experiments, plan: Plan | None = None):
        self.params, self.experiments, self.plan = params, experiments, plan or {}
        path = f"integration.background.{self.algorithm}"
        self.scope = scope = option(params, path) or self.phil().extract()
        robust, constant = option(scope, "robust.algorithm"), scope.robust.tuning_constant
        self.published = (
            robust if isinstance(robust, bool) else None
        )  # whether it is the robust one
        if not isinstance(constant, (int, float)):
            constant = 3.0 if self.published else 1.345  # Parkhurst et al. (2017), and (2016)
        self.tuning_constant = constant
        if not 0 < constant < math.inf:
            raise InputError(f"{self.name}.robust.tuning_constant must be above 0, not {constant}.")
        if not isinstance(scope.min_pixels, int):
            raise InputError(f"{self.name}.min_pixels must be a whole number.")
        if self.algorithm == "glm" and not isinstance(scope.model.algorithm, str):
            raise InputError("glm.model.algorithm must name a model, such as constant3d.")

    def compute_background(self, reflections: Table, image_volume: Any = None) -> Any:
        """Fill in the background of each shoebox, and return which fits succeeded."""
        try:
            if image_volume is not None:  # no DIALS command passes one
                raise InputError(f"For an image volume, use stock_{self.name}.")
            require_numba()
            from dials_gmodel.plugin.fitting import fit_backgrounds

            return fit_backgrounds(self, reflections, hasattr(reflections, "unmasked"))
        except InputError as error:
            raise RefusalError(*error.args) from None
