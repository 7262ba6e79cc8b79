"""The extension behind background.algorithm=gmodel. It imports its work only when used."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, ClassVar

from dials_gmodel.extensions.common import (
    check_parameters,
    refuse_image_volume,
    tuning_constant_of,
    without_traceback,
)
from dials_gmodel.extensions.takeover import claim_name
from dials_gmodel.runtime.dials_types import Experiments, Params, Table
from dials_gmodel.runtime.errors import InputError
from dials_gmodel.runtime.requirements import require_numba

if TYPE_CHECKING:
    from dials_gmodel.extensions.preparation import Plan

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
          "Stills are modelled one by one, and take only fixed shadows from this file."
decontaminate = True
  .type = bool
  .help = "Remove ice grains, zingers, hot pixels and neighbours from under each peak, and fit its"
          "profile in the same step. Only with robust.algorithm unset. False: as plain=True."
plain = False
  .type = bool
  .help = "Remove nothing from under the peaks, and leave the profile fit to DIALS."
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
        """Build or read the model and check it, once for all workers."""
        require_numba()
        from dials_gmodel.extensions import preparation, stills

        if (extension := cls(params, experiments))._fits_shots():
            stills.set_up_of(experiments[0], extension.scope.model)  # a bad file stops it here
            return functools.partial(cls, params)
        return functools.partial(
            cls, params, plan=preparation.plan_run(params, experiments, reflections)
        )

    def __init__(self, params: Params, experiments: Experiments, plan: Plan | None = None):
        scope = self.phil().extract() if params is None else params.integration.background.gmodel
        self.params, self.scope, self.experiments, self.plan = params, scope, experiments, plan
        self.robust = scope.robust.algorithm if isinstance(scope.robust.algorithm, bool) else None
        self.tuning_constant = tuning_constant_of(scope)
        check_parameters("gmodel", scope, self.tuning_constant)

    def _fits_shots(self) -> bool:
        """Stills get a model each, unless a published fit of a given model is asked for."""
        from dials_gmodel.host.sweeps import is_rotation

        published = self.robust is not None and isinstance(self.scope.model, str)
        return bool(self.experiments) and not is_rotation(self.experiments[0]) and not published

    def compute_background(self, reflections: Table, image_volume: Any = None) -> Any:
        """Fill in the background of each shoebox, and return which fits succeeded."""
        refuse_image_volume("gmodel", image_volume)
        with without_traceback():
            require_numba()
            from dials_gmodel.extensions import fitting, preparation, stills

            if self.plan is None and self._fits_shots():
                if stills.only_strong(reflections):
                    return stills.fit_flat(self, reflections)
                return fitting.ModelFitter(self, stills.Shots(self, reflections), reflections).run()
            if self.plan is None:  # called by a program other than DIALS' integrators
                if not isinstance(self.scope.model, str):
                    raise InputError(
                        "Here gmodel.model must name a file from dials.model_background."
                    )
                self.plan = preparation.plan_for_file(
                    self.scope.model, self.experiments, reflections
                )
            return fitting.ModelFitter(self, self.plan, reflections).run()
