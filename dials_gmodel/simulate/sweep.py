"""A simulated sweep: write its images, and the files that dials.integrate starts from."""

import copy
import dataclasses
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from dials.array_family import flex
from dxtbx.model.experiment_list import Experiment, ExperimentList, ExperimentListFactory
from scipy.spatial import KDTree

from dials_gmodel.arrays import FloatArray, IntArray, nearest
from dials_gmodel.ice_rings import NEAR_THE_CREST
from dials_gmodel.io.columns import column, flagged
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.simulate.bragg import Lattice
from dials_gmodel.simulate.commands import run_dials
from dials_gmodel.simulate.crystallites import Crystallites
from dials_gmodel.simulate.grains import Grains
from dials_gmodel.simulate.instrument import LARGEST_COUNT, on_modules, true_experiments, write_cbf
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.scatter import RINGS, Scatter
from dials_gmodel.simulate.stamps import add_spots


class Simulation:
    """The truth behind a `Recipe`. The same recipe always gives the same images."""

    def __init__(self, recipe: Recipe):
        self.recipe = recipe
        self.experiments = true_experiments(recipe)
        self.scatter = Scatter(recipe, self.experiments[0])
        self.lattices = [Lattice(recipe, experiment) for experiment in self.experiments]
        self.strangers = [self._stranger(k, *turned) for k, turned in enumerate(recipe.strangers)]
        self.exists = on_modules(recipe)
        self.grains: Grains | Crystallites | None = None
        if recipe.grain_share and recipe.ice and recipe.ice_crystals:
            photons = recipe.grain_share * self._ring_image(recipe.frames // 2).sum()
            self.grains = Crystallites(recipe, self.experiments[0], photons)
        elif recipe.grain_share and recipe.ice:
            beam = self.experiments[0].detector[0].get_beam_centre_px((0, 0, -1))
            self.grains = Grains(recipe, self._ring_image, beam)

    def _stranger(self, number: int, angle_deg: float, intensity: float) -> Lattice:
        first = self.experiments[0]
        recipe = self.recipe
        axis = np.random.default_rng([recipe.seed, 12, number]).normal(size=3)
        crystal = copy.deepcopy(first.crystal)
        crystal.rotate_around_origin(tuple(axis / np.linalg.norm(axis)), angle_deg)
        models = {name: getattr(first, name) for name in ("beam", "detector", "goniometer", "scan")}
        weaker = dataclasses.replace(recipe, spot_counts=intensity * recipe.spot_counts)
        return Lattice(weaker, Experiment(crystal=crystal, **models))

    def _ring_image(self, frame: int) -> FloatArray:
        image = np.zeros(self.exists.shape, np.float32)
        for pixels, counts in self.scatter.ring_counts(frame):
            image.ravel()[pixels] += counts
        return image

    def counts(self, frame: int) -> IntArray:
        """Return the recorded image of a frame, counted from zero."""
        apart = self.recipe.ice_crystals > 0  # the ice's photons are drawn after all the others
        image = self.scatter.frame(frame, not apart) + self.outliers(frame, not apart)
        spots = np.zeros_like(image) if self.recipe.opaque_head else image
        for lattice in self.lattices:
            lattice.add_to(spots, frame, self.scatter.flux[frame])
        if self.recipe.opaque_head:
            image += spots * np.where(
                self.scatter.in_head_shadow(frame), self.recipe.head_passes, 1
            )
        width, passes = self.recipe.arm
        middle = self.recipe.beam_centre * np.array(image.shape[::-1])
        left = round(middle[0] - width / 2)
        image[: round(middle[1]), left : left + round(width)] *= np.array(passes)
        random = np.random.default_rng([self.recipe.seed, 5, frame])
        counts = random.poisson(image)
        if apart:
            ice = (1 - self.recipe.grain_share) * self._ring_image(frame)
            if self.grains:
                self.grains.add_to(ice, frame)
            counts += random.poisson(ice * self.scatter.flux[frame])
        return np.where(self.exists, np.minimum(counts, LARGEST_COUNT - 1), -1)

    def outliers(self, frame: int, with_ice: bool = True) -> FloatArray:
        """Return the expected counts of grains, stray spots, zingers and hot pixels on a frame."""
        recipe = self.recipe
        size = self.exists.size
        random = np.random.default_rng([recipe.seed, 3, frame])
        image = np.zeros(self.exists.shape, np.float32)
        self._add_stray_spots(image, random)
        if self.grains and with_ice:
            self.grains.add_to(image, frame)
        fixed = np.random.default_rng([recipe.seed, 4])
        for rate, source in (
            (recipe.zingers_per_megapixel, random),
            (recipe.hot_pixels_per_megapixel, fixed),
        ):
            pixels = source.integers(size, size=round(rate * size / 1e6))
            image.ravel()[pixels] += 10 ** source.uniform(1, 3.5, pixels.size)
        for _ in range(recipe.tracks_per_frame):
            start = random.uniform(5, np.array(image.shape) - 5)
            angle = random.uniform(0, 2 * np.pi)
            step = np.array([np.sin(angle), np.cos(angle)])
            y, x = (
                (start + np.outer(range(random.integers(2, 6)), step / max(abs(step))))
                .astype(int)
                .T
            )
            image[y, x] += 10 ** random.uniform(1.5, 3) * random.uniform(0.5, 1.5, y.size)
        for lattice in self.strangers:
            lattice.add_to(image, frame, self.scatter.flux[frame])
        return image

    def _add_stray_spots(self, image: FloatArray, random: np.random.Generator) -> None:
        count = round(self.recipe.stray_spots_per_megapixel * image.size / 1e6)
        pixels = random.integers(image.size, size=count)
        if self.scatter.rings and (on_ring := self.scatter.rings[0][0]).size:
            pixels[::2] = random.choice(on_ring, pixels[::2].size)
        xy = np.column_stack(np.unravel_index(pixels, image.shape)[::-1]) + 0.5
        counts = self.recipe.diffuse * 10 ** random.uniform(1.5, 3, count)
        add_spots(image, xy, np.tile([1.0, 0.0, 1.0], (count, 1)), counts)

    def write_images(self, folder: Path) -> list[Path]:
        """Write the frames as image_00001.cbf and so on."""
        folder.mkdir(parents=True, exist_ok=True)
        paths = []
        for frame in range(self.recipe.frames):
            paths.append(folder / f"image_{self.recipe.first_image + frame:05d}.cbf")
            write_cbf(paths[-1], self.recipe, frame, self.counts(frame))
        return paths

    def write_refined(self, imported: Path, strong: Path, folder: Path) -> None:
        """Stand in for indexing and refinement: write refined.expt and refined.refl.

        The crystals are the true ones, and a strong spot is indexed if a reflection is near.
        """
        source = ExperimentListFactory.from_json_file(str(imported))[0]
        shared = {n: getattr(source, n) for n in ("beam", "detector", "goniometer", "scan")}
        if self.recipe.tilt_deg:
            source.detector.rotate_around_origin((1, 0, 0), self.recipe.tilt_deg)
        experiments = ExperimentList()
        for true in self.experiments:
            identifier = str(uuid.uuid4())
            experiments.append(
                Experiment(
                    imageset=source.imageset, crystal=true.crystal, identifier=identifier, **shared
                )
            )
        spots = read_reflections(str(strong))
        spots["imageset_id"] = flex.int(len(spots), 0)
        spots["id"] = flex.int(len(spots), 0)
        spots.centroid_px_to_mm(experiments[:1])
        spots.map_centroids_to_reciprocal_space(experiments[:1])
        _index(spots, experiments, 2.0 if self.recipe.domains else 0.8)
        experiments.as_file(str(folder / "refined.expt"))
        spots.as_file(str(folder / "refined.refl"))


def _index(spots: Any, experiments: Experiments, reach: float) -> None:
    def places(table: Table, name: str) -> FloatArray:
        return np.column_stack([column(table, name), 100 * column(table, "panel")])

    predicted = flex.reflection_table.from_predictions_multi(experiments)
    distance, nearest = KDTree(places(predicted, "xyzcal.px")).query(
        places(spots, "xyzobs.px.value")
    )
    matches = predicted.select(flex.size_t(nearest.tolist()))
    for name in ("miller_index", "id", "entering", "xyzcal.px", "xyzcal.mm"):
        spots[name] = matches[name]
    # A spot that has run into the crest of a ring would spoil the profile model.
    extent = np.diff(column(spots, "bbox").reshape(-1, 3, 2))[:, :2, 0].max(axis=1)
    close = distance < reach
    indexed = flex.bool(close & (extent <= 2.5 * np.median(extent[close])))
    spots["miller_index"].set_selected(~indexed, (0, 0, 0))
    spots["id"].set_selected(~indexed, -1)
    spots.set_flags(indexed, spots.flags.indexed)
    spots.set_flags(indexed, spots.flags.used_in_refinement)
    del spots.experiment_identifiers()[0]
    for number, experiment in enumerate(experiments):
        spots.experiment_identifiers()[number] = experiment.identifier


def simulate_sweep(recipe: Recipe, folder: Path, *import_options: str) -> Simulation:
    """Write images/, imported.expt, strong.refl, refined.expt and refined.refl in a folder."""
    simulation = Simulation(recipe)
    images = simulation.write_images(folder.resolve() / "images")
    run_dials("import", *images, *import_options, cwd=folder)
    run_dials("find_spots", "imported.expt", cwd=folder)
    simulation.write_refined(folder / "imported.expt", folder / "strong.refl", folder)
    return simulation


def true_counts(simulation: Simulation, table: Table, offset: IntArray | int = 0) -> FloatArray:
    """Return each reflection's counts in its box, which is summed; and in all, which is fitted."""
    truth = np.zeros((2, len(table)))
    bbox = column(table, "bbox")
    xyz = column(table, "xyzcal.px").copy()
    xyz[:, :2] += offset
    for number, lattice in enumerate(simulation.lattices):
        rows = column(table, "id") % len(simulation.lattices) == number
        nearest = KDTree(lattice.xyz).query(xyz[rows])[1]
        truth[:, rows] = lattice.counts[nearest]
        truth[0, rows] *= lattice.fraction(bbox[rows, 4], bbox[rows, 5], nearest)
    return truth


def error_on_rings(simulation: Simulation, path: Path) -> float:
    """Return Σ|I - truth| / Σ truth of the fitted reflections that dials.scale would take there."""
    table = read_reflections(str(path))
    on_rings = nearest(1 / column(table, "d"), 1 / np.array(list(RINGS)))[1] < NEAR_THE_CREST
    rows = on_rings & flagged(table, "integrated_prf") & (column(table, "partiality") > 0.4)
    truth = true_counts(simulation, table)[1][rows]
    return float(np.abs(column(table, "intensity.prf.value")[rows] - truth).sum() / truth.sum())
