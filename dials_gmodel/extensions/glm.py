"""The extension behind background.algorithm=glm. It imports its work only when used."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, ClassVar

from dials_gmodel.dials_types import Experiments, Params, Table
from dials_gmodel.errors import InputError
from dials_gmodel.extensions.common import check_parameters, refuse_image_volume
from dials_gmodel.extensions.takeover import claim_name

if TYPE_CHECKING:
    from dials_gmodel.arrays import IntArray
    from dials_gmodel.fit.boxes import Boxes, Fit

PHIL = """
robust {
  tuning_constant = 1.345
    .type = float
    .help = "Residuals beyond this many sigmas count for less. Smaller is more robust."
}
model {
  algorithm = constant2d *constant3d loglinear2d loglinear3d
    .type = choice
    .help = "A constant or a log-linear plane, for each frame (2d) or the whole shoebox (3d)."
}
min_pixels = 10
  .type = int(value_min=1)
  .help = "A reflection with fewer background pixels is not integrated."
"""


@claim_name
class GLMExtension:
    """A robust Poisson fit to each shoebox, from dials_gmodel."""

    name = "glm"
    outcomes: ClassVar[dict[str, str]] = {
        "FITTED": "fitted",
        "ALL_ZERO": "no photon in the background",
        "FELL_BACK": "fell back to a simpler fit",
        "FAILED": "failed, flagged and not integrated",
    }

    @staticmethod
    def phil() -> Any:
        """Return the parameters."""
        from libtbx.phil import parse

        return parse(PHIL)

    @classmethod
    def prepare(
        cls, params: Params, experiments: Experiments, reflections: Table
    ) -> functools.partial[Any]:
        """Check the parameters, and load the compiled code once for all forked workers."""
        from dials_gmodel.extensions.warm_up import trial_boxes

        cls(params, experiments)._estimate(*trial_boxes(), 0)
        return functools.partial(cls, params)

    def __init__(self, params: Params, experiments: Experiments):
        self.scope = self.phil().extract() if params is None else params.integration.background.glm
        self.experiments = experiments
        check_parameters("glm", self.scope, self.scope.robust.tuning_constant)
        if not isinstance(self.scope.model.algorithm, str):
            raise InputError("glm.model.algorithm must name a model, such as constant3d.")

    def compute_background(self, reflections: Table, image_volume: Any = None) -> Any:
        """Fill in the background of each shoebox, and return which fits succeeded."""
        from dials_gmodel.host.shoeboxes import fill_backgrounds

        refuse_image_volume("glm", image_volume)
        return fill_backgrounds(reflections, self.experiments, self._estimate)[0]

    def _estimate(self, boxes: Boxes, places: IntArray, experiment: int) -> Fit:
        from dials_gmodel.fit.glm import fit_glm

        scope = self.scope
        return fit_glm(boxes, scope.model.algorithm, scope.robust.tuning_constant, scope.min_pixels)
