"""The parameters that the two extensions share."""

import math
from typing import Any

from libtbx.phil import parse

from dials_gmodel.errors import InputError
from dials_gmodel.io.dials_types import Experiments, Params, option


class Extension:
    """DIALS makes one of these for each table of shoeboxes."""

    name: str
    algorithm: str  # its name, unless it had to stand aside
    parameters: str

    @classmethod
    def phil(cls) -> Any:
        """Return the parameters."""
        return parse(cls.parameters)

    def __init__(self, params: Params, experiments: Experiments, plan: Any = None):
        self.params = params
        self.experiments = experiments
        self.plan = plan or {}
        path = f"integration.background.{self.algorithm}"
        self.scope = scope = option(params, path) or self.phil().extract()
        robust = option(scope, "robust.algorithm")
        constant = scope.robust.tuning_constant
        # Unless this is None, a published fit is asked for: the robust one, or not.
        self.published = robust if isinstance(robust, bool) else None
        if not isinstance(constant, (int, float)):
            constant = 3.0 if self.published else 1.345  # Parkhurst et al. (2017), and (2016)
        self.tuning_constant = constant
        if not 0 < constant < math.inf:
            raise InputError(f"{self.name}.robust.tuning_constant must be above 0, not {constant}.")
        if not isinstance(scope.min_pixels, int):
            raise InputError(f"{self.name}.min_pixels must be a whole number.")
        if self.algorithm == "glm" and not isinstance(scope.model.algorithm, str):
            raise InputError("glm.model.algorithm must name a model, such as constant3d.")
