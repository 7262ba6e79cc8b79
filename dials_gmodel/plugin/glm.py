"""The extension behind background.algorithm=glm."""

from dials_gmodel.plugin.takeover import BackgroundExtension, claim_name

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
class GLMExtension(BackgroundExtension):
    """A robust Poisson fit to each shoebox, from dials_gmodel."""

    name = algorithm = "glm"
    parameters = PHIL
