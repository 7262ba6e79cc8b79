"""The extension behind background.algorithm=glm. It imports its work only when used."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, ClassVar

from dials_gmodel.extensions.common import check_parameters, refuse_image_volume
from dials_gmodel.extensions.takeover import claim_name
from dials_gmodel.runtime.dials_types import Experiments, Params, Table
from dials_gmodel.runtime.errors import InputError

if TYPE_CHECKING:
    from dials_gmodel.extensions.preparation import Readouts
    from dials_gmodel.fit.boxes import Fit
    from dials_gmodel.host.reflections.shoeboxes import Batch, Columns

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
        """Measure the detector, and load the compiled code once for all forked workers."""
        from dials_gmodel.extensions.preparation import Readouts
        from dials_gmodel.extensions.warm_up import trial_batch

        cls(params, experiments)._estimate(trial_batch())
        return functools.partial(cls, params, readouts=Readouts.measure(params, experiments))

    def __init__(self, params: Params, experiments: Experiments, readouts: Readouts | None = None):
        self.scope = self.phil().extract() if params is None else params.integration.background.glm
        self.params, self.experiments, self.readouts = params, experiments, readouts
        check_parameters("glm", self.scope, self.scope.robust.tuning_constant)
        if not isinstance(self.scope.model.algorithm, str):
            raise InputError("glm.model.algorithm must name a model, such as constant3d.")

    def compute_background(self, reflections: Table, image_volume: Any = None) -> Any:
        """Fill in the background of each shoebox, and return which fits succeeded."""
        from dials_gmodel.host.reflections.shoeboxes import fit_table
        from dials_gmodel.host.reflections.variances import pass_on

        refuse_image_volume("glm", image_volume)
        success, columns = fit_table(reflections, self.experiments, self._estimate, self.readouts)
        pass_on(reflections, columns)
        return success

    def _estimate(self, batch: Batch) -> tuple[Fit, Columns]:
        from dials_gmodel.extensions.columns import variance_columns
        from dials_gmodel.fit.boxes import summed_frames
        from dials_gmodel.fit.glm import Robustness, fit_glm_to_photons
        from dials_gmodel.fit.gmodel import estimate
        from dials_gmodel.fit.noise import Noise
        from dials_gmodel.fit.photons import Photons
        from dials_gmodel.host.sweeps import is_rotation

        scope, noise = self.scope, batch.readout.noise
        photons = Photons.of(batch.boxes, noise, summed_frames(batch.boxes, batch.places))
        robustness = Robustness.of(scope.robust.tuning_constant, scope.min_pixels, photons.noise)
        fit = fit_glm_to_photons(photons.boxes, scope.model.algorithm, robustness)
        if noise == Noise() and not photons.pedestal.any():
            return fit, {}
        # Neighbouring pixels may share their noise, and glm has no check that would show it.
        result = estimate(photons, fit).at_least_poisson(batch.boxes)
        is_still = bool(self.experiments) and not is_rotation(self.experiments[batch.experiment])
        return result.fit, variance_columns(result, self.params, is_still)
