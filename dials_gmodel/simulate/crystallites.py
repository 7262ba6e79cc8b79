"""Ice as a population of hexagonal crystals that turn with the goniometer."""

import numpy as np
from scipy.spatial.transform import Rotation

from dials_gmodel.arrays import FloatArray, Pair
from dials_gmodel.io.dials_types import Experiment
from dials_gmodel.simulate.rays import beam_precision, crossings, impacts, inverse, outer
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.scatter import RINGS
from dials_gmodel.simulate.stamps import add_spots, on_frame

CELL_A, CELL_C = 4.498, 7.338  # Å
MOSAICITY_SPREAD = 0.3  # sigma of its logarithm
# Most spots have the beam's shape, and one in a hundred is a smear with a tail to one side.
USUAL_SMEAR_PX, SMEAR_SPREAD, TAIL_FRACTION = 0.25, 0.95, 0.25
MARGIN_DEG = 2.0  # beyond the ends of the scan


def _reflections() -> Pair:
    """Return the reciprocal lattice points on the `RINGS`, and their fractions of the photons."""
    hkl = np.mgrid[-3:4, -3:4, -5:6].reshape(3, -1).T
    axes = np.array([[CELL_A, 0, 0], [-CELL_A / 2, CELL_A * 3**0.5 / 2, 0], [0, 0, CELL_C]])
    points = hkl @ np.linalg.inv(axes).T
    lengths = np.linalg.norm(points, axis=1)
    radii = 1 / np.array(list(RINGS))
    ring = np.abs(lengths[:, None] - radii).argmin(axis=1)
    kept = np.abs(lengths - radii[ring]) < 0.002 * radii[ring]
    ring, points = ring[kept], points[kept] * (radii[ring] / np.maximum(lengths, 1e-9))[kept, None]
    # A ring's photons are its height times its length.
    return points, (np.array(list(RINGS.values())) * radii / np.bincount(ring))[ring]


class Crystallites:
    """The spots of `recipe.ice_crystals` crystals, with so many `photons` on a mean frame."""

    def __init__(self, recipe: Recipe, experiment: Experiment, photons: float):
        random = np.random.default_rng([recipe.seed, 11])
        count = recipe.ice_crystals
        points, strengths = _reflections()
        turns = Rotation.from_quat(random.normal(size=(count, 4))).as_matrix()
        span = -MARGIN_DEG, recipe.frames * recipe.step_deg + MARGIN_DEG
        vectors = np.einsum("cij,pj->cpi", turns, points).reshape(-1, 3)
        row, angle_deg, ray = crossings(vectors, experiment, span)
        crystal, point = np.divmod(row, len(points))
        xy, outward, zeta = impacts(ray, experiment)

        # Crystals lie all over the loop, which is what widens a ring.
        offsets = random.normal(size=(count, 2)) * recipe.ring_width_pixels / 2.355
        xy = xy + offsets[crystal] + recipe.ring_offset_pixels
        volumes = random.lognormal(0, recipe.grain_spread, count)
        if recipe.grain_power:
            volumes = 1 + random.pareto(recipe.grain_power, count)
        mosaicity = recipe.ice_mosaicity_deg * random.lognormal(0, MOSAICITY_SPREAD, count)
        smear = USUAL_SMEAR_PX * random.lognormal(0, SMEAR_SPREAD, count).clip(0, 15)
        along = outward[:, ::-1] * [-1, 1] * (smear * random.choice([-1, 1], count))[crystal, None]

        seen = ((xy > 0) & (xy < experiment.detector[0].get_image_size())).all(axis=1)
        counts = (volumes[crystal] * strengths[point] / zeta)[seen]
        self.photons = counts * photons * (span[1] - span[0]) / recipe.step_deg / counts.sum()
        self.z = angle_deg[seen] / recipe.step_deg
        self.sigma_frames = (mosaicity[crystal] / zeta)[seen] / recipe.step_deg
        self.xy = xy[seen]
        self.along = along[seen]
        covariance = inverse(beam_precision(experiment, self.xy, recipe.divergence_deg))
        self.precision = inverse(covariance + outer(self.along))

    def add_to(self, image: FloatArray, frame: int) -> None:
        """Add the expected counts of the spots on a frame, counted from zero."""
        rows, counts = on_frame(frame, self.photons, self.z, self.sigma_frames)
        for fraction, shift in ((1 - TAIL_FRACTION, 0.0), (TAIL_FRACTION, 1.5)):
            xy = self.xy[rows] + shift * self.along[rows]
            add_spots(image, xy, self.precision[rows], fraction * counts)
