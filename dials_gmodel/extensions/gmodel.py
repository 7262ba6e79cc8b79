"""The extension behind background.algorithm=gmodel. It imports its work only when used."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, ClassVar

from dials_gmodel.dials_types import Experiments, Params, Table
from dials_gmodel.errors import InputError
from dials_gmodel.extensions.common import check_parameters, refuse_image_volume
from dials_gmodel.extensions.takeover import claim_name

if TYPE_CHECKING:
    from dials_gmodel.arrays import IntArray
    from dials_gmodel.extensions.preparation import Plan
    from dials_gmodel.fit.boxes import Boxes, Fit

PHIL = """
robust {
  algorithm = None
    .type = bool
    .help = "Unset: a robust Poisson scale, shrunk towards 1, with a local fit where the model"
            "fails. False: the maximum-likelihood scale of Parkhurst et al. (2017)."
            "True: their robust Anscombe-Huber scale."
  tuning_constant = None
    .type = float
    .help = "Residuals beyond this many sigmas count for less. Unset: 1.345 for the Poisson"
            "scale, and 3 for the Anscombe-Huber scale."
}
min_pixels = 10
  .type = int(value_min=1)
  .help = "A reflection with fewer background pixels is not integrated."
model = None
  .type = str
  .help = "A file from dials.model_background. Unset: build a model, and save it for reuse."
"""


@claim_name
class GModelExtension:
    """A global background model scaled to each shoebox, from dials_gmodel."""

    name = "gmodel"
    outcomes: ClassVar[dict[str, str]] = {
        "MODEL_AS_IS": "global model, scale kept at about 1",
        "FITTED": "global model, scaled",
        "ALL_ZERO": "no photon in the background",
        "FELL_BACK": "fell back to a local fit",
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
        """Check or build the model, and load it once for all forked workers."""
        from dials_gmodel.extensions import preparation
        from dials_gmodel.extensions.warm_up import trial_boxes

        extension = cls(params, experiments)
        extension.plan = preparation.plan_run(params, experiments, reflections)
        extension._estimate(*trial_boxes(extension.plan.placements[0].first), 0)
        return functools.partial(cls, params, plan=extension.plan)

    def __init__(self, params: Params, experiments: Experiments, plan: Plan | None = None):
        scope = self.phil().extract() if params is None else params.integration.background.gmodel
        self.scope, self.experiments, self.plan = scope, experiments, plan
        self.robust = scope.robust.algorithm if isinstance(scope.robust.algorithm, bool) else None
        self.tuning_constant = scope.robust.tuning_constant
        if not isinstance(self.tuning_constant, (int, float)):
            self.tuning_constant = 3.0 if self.robust else 1.345
        check_parameters("gmodel", scope, self.tuning_constant)

    def compute_background(self, reflections: Table, image_volume: Any = None) -> Any:
        """Fill in the background of each shoebox, and return which fits succeeded."""
        from dials.array_family import flex

        from dials_gmodel.extensions import preparation
        from dials_gmodel.host.shoeboxes import VARIANCE_COLUMN, fill_backgrounds

        refuse_image_volume("gmodel", image_volume)
        if self.plan is None:  # called by a program other than DIALS' integrators
            if not isinstance(self.scope.model, str):
                raise InputError("Here gmodel.model must name a file from dials.model_background.")
            self.plan = preparation.plan_for_file(self.scope.model, self.experiments, reflections)
        success, results = fill_backgrounds(reflections, self.experiments, self._estimate)
        reflections["background.scale"] = flex.double(results.scale)
        reflections[VARIANCE_COLUMN] = flex.double(results.variance)
        return success

    def _estimate(self, boxes: Boxes, places: IntArray, experiment: int) -> Fit:
        from dials_gmodel.fit.published import fit_published
        from dials_gmodel.fit.scale import fit_scale
        from dials_gmodel.modelling.masks.foreground import mark_neighbours

        assert self.plan is not None
        least = self.scope.min_pixels
        mark_neighbours(boxes, places, self.plan.neighbours_of(experiment), least)
        model, in_model = self.plan.locate(experiment, places)
        diffuse, rings = model.render(in_model, boxes.shape)
        if self.robust is None:
            return fit_scale(boxes, diffuse, rings, model.prior, self.tuning_constant, least)
        return fit_published(boxes, diffuse + rings, self.robust, self.tuning_constant, least)
