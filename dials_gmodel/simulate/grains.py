"""The spots of single ice crystals, which come and go along the rings."""

from collections.abc import Callable

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.stamps import add_spots, on_frame


class Grains:
    """Grains that together have `recipe.grain_share` of the photons of a ring image.

    `rings` gives that image for a frame, and `beam` is the rings' centre in pixels.
    """

    def __init__(
        self, recipe: Recipe, rings: Callable[[int], FloatArray], beam: tuple[float, float]
    ):
        random = np.random.default_rng([recipe.seed, 9])
        self.sigma_frames = recipe.grain_deg / 2.355 / recipe.step_deg if recipe.step_deg else 0.01
        # A grain that lasts for several frames is seen on each of them.
        births = recipe.grains_per_frame / max(2.355 * self.sigma_frames, 1)
        margin = int(3 * self.sigma_frames) + 1
        places, photons = [], []
        for frame in range(-margin, recipe.frames + margin):
            image = rings(min(max(frame, 0), recipe.frames - 1))
            lit = np.flatnonzero(image)
            weight = image.ravel()[lit].astype(float)
            count = random.poisson(births)
            y, x = np.divmod(random.choice(lit, count, p=weight / weight.sum()), image.shape[1])
            corners = np.column_stack([x, y, np.full(count, frame)])
            places.append(corners + random.uniform(size=(count, 3)))
            sizes = random.lognormal(-(recipe.grain_spread**2) / 2, recipe.grain_spread, count)
            photons.append(sizes * recipe.grain_share * weight.sum() / births)
        self.xyz = np.concatenate(places)
        self.photons = np.concatenate(photons)
        across = self.xyz[:, :2] - beam
        cos, sin = (across / np.linalg.norm(across, axis=1, keepdims=True)).T
        radial = recipe.grain_width_pixels**-2.0
        along = random.uniform(*recipe.grain_length_pixels, len(cos)) ** -2.0
        terms = radial * cos**2 + along * sin**2, (radial - along) * cos * sin
        self.precision = np.column_stack([*terms, radial * sin**2 + along * cos**2])

    def add_to(self, image: FloatArray, frame: int) -> None:
        """Add the expected counts of the grains on a frame, counted from zero."""
        rows, counts = on_frame(frame, self.photons, self.xyz[:, 2], self.sigma_frames)
        add_spots(image, self.xyz[rows, :2], self.precision[rows], counts)
