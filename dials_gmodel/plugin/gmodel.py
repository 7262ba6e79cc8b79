"""The extension behind background.algorithm=gmodel."""

from dials_gmodel.plugin.takeover import BackgroundExtension, claim_name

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
  .help = "Remove strays and neighbours from under each peak: ice, other crystals and zingers."
          "False: fit the peaks all the same, with nothing removed."
plain = False
  .type = bool
  .help = "Remove nothing from under the peaks, and leave the profile fit to DIALS."
"""


@claim_name
class GModelExtension(BackgroundExtension):
    """A global background model scaled to each shoebox, from dials_gmodel."""

    name = algorithm = "gmodel"
    parameters = PHIL
