"""The Bragg spots of a simulated sweep, with known intensities."""

from typing import Any, NamedTuple

import numpy as np
from dials.algorithms.spot_prediction import (
    ScanStaticReflectionPredictor,
    StillsReflectionPredictor,
)
from scipy import special

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiment
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.io.merged.symmetry import Symmetry, group_named, inv_d_of
from dials_gmodel.simulate import rays
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.stamps import FAINTEST, add_spots


def index_keys(hkl: IntArray) -> IntArray:
    """Pack Miller indices into one positive integer each."""
    return (hkl.astype(np.int64) + 512) @ [1 << 20, 1 << 10, 1]


def signed_keys(recipe: Recipe, hkl: IntArray) -> IntArray:
    """Return a key that is the same for reflections related by symmetry."""
    operations = Symmetry(group_named(recipe.space_group)).rotations
    return np.max([index_keys(hkl @ op) for op in operations], axis=0)


def unique_keys(recipe: Recipe, hkl: IntArray) -> IntArray:
    """Do as `signed_keys`, with Friedel's law too."""
    return np.maximum(signed_keys(recipe, hkl), signed_keys(recipe, -hkl))


def true_intensities(recipe: Recipe, hkl: IntArray) -> FloatArray:
    """Return |F|² on the scale of counts, before the Lorentz and polarisation factors."""
    squares = _mean_intensities(recipe, hkl)
    if not recipe.anomalous:
        return squares
    plus = signed_keys(recipe, hkl)
    minus = signed_keys(recipe, -hkl)
    normal = special.ndtri(_uniform(plus + minus)) * np.sign(plus - minus)
    usual = _wilson_mean(recipe, hkl) * (squares > 0)
    return (np.sqrt(squares) + recipe.anomalous / 2 * normal * np.sqrt(usual)) ** 2


def _uniform(keys: IntArray) -> FloatArray:
    """Hash the keys, so that every sweep of this crystal sees the same intensities."""
    mixed = keys.astype(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(multiplier)
    return ((mixed >> np.uint64(12)).astype(float) + 0.5) / 2**52


def _wilson_mean(recipe: Recipe, hkl: IntArray) -> FloatArray:
    inv_d2 = inv_d_of(recipe.cell, hkl) ** 2
    along_c = inv_d_of(recipe.cell, hkl * [0, 0, 1]) ** 2
    exponent = recipe.b_factor * inv_d2 + recipe.anisotropy * (inv_d2 - 3 * along_c)
    parity = 1 + recipe.pseudo_translation * (1 - 2 * (hkl[:, :2].sum(axis=1) % 2))
    return recipe.spot_counts * parity * np.exp(-exponent / 2)


def _mean_intensities(recipe: Recipe, hkl: IntArray) -> FloatArray:
    keys = unique_keys(recipe, hkl)
    if recipe.amplitudes:
        data = read_dataset(recipe.amplitudes)
        squares = data.best_intensity().value.clip(0)
        squares *= recipe.spot_counts / squares[data.inv_d < 0.25].mean()
        known = dict(zip(unique_keys(recipe, data.hkl), squares, strict=True))
        return np.array([known.get(key, 0.0) for key in keys])
    uniform = _uniform(keys)
    centric = Symmetry(group_named(recipe.space_group)).classify(hkl)[1]
    wilson = np.where(centric, special.ndtri(uniform / 2) ** 2, -np.log(uniform))
    return wilson * _wilson_mean(recipe, hkl)


class _Domain(NamedTuple):
    """Where one block of the crystal puts each reflection."""

    fraction: float
    xyz: FloatArray


class Lattice:
    """The reflections of one crystal. Each is a Gaussian in angle and in rotation."""

    def __init__(self, recipe: Recipe, experiment: Experiment):
        self.recipe = recipe
        crystal = experiment.crystal
        if recipe.step_deg:
            predictor = ScanStaticReflectionPredictor(experiment, padding=10)
            self.table = predictor.for_ub_old_index_generator(crystal.get_A())
        else:
            self.table = StillsReflectionPredictor(experiment).for_ub(crystal.get_A())
        self.hkl = column(self.table, "miller_index")
        self.xyz = column(self.table, "xyzcal.px")
        ray = column(self.table, "s1") * recipe.wavelength
        zeta = np.maximum(np.abs(ray[:, 1]) / np.hypot(ray[:, 0], ray[:, 1]), 0.02)
        lorentz = 0.3 / np.maximum(np.abs(ray[:, 1]), 0.005)
        cosine = np.abs(ray @ experiment.detector[0].get_normal())
        panel = experiment.detector[0]
        absorbed = -np.expm1(-panel.get_mu() * panel.get_thickness() / cosine)
        polarisation = 1 - 0.999 * ray[:, 0] ** 2 - 0.001 * ray[:, 1] ** 2
        factor = lorentz * polarisation * absorbed / absorbed.min()
        self.counts = true_intensities(recipe, self.hkl) * factor
        self.sigma_frames = recipe.mosaicity_deg / zeta / (recipe.step_deg or np.inf)
        self.precision = rays.beam_precision(experiment, self.xyz[:, :2], recipe.divergence_deg)
        random = np.random.default_rng([recipe.seed, 10])
        self.jitter = recipe.spot_jitter_pixels * random.normal(size=(len(ray), 2))
        moved = random.uniform(size=len(ray)) < recipe.misplaced[0]
        turn = random.uniform(0, 2 * np.pi, len(ray))
        self.jitter += (recipe.misplaced[1] * moved * [np.cos(turn), np.sin(turn)]).T
        if recipe.spot_pixels:
            beam = panel.get_beam_centre_px(experiment.beam.get_s0())
            near, far = recipe.spot_pixels
            width = near + (far - near) * np.hypot(*(self.xyz[:, :2] - beam).T) / 300
            self.precision = np.outer(width**-2, [1, 0, 1])
        expected = np.floor(self.xyz[:, 2]) - recipe.first_image + 1
        self.delay = sum(
            (late * (expected == frame) for frame, late in recipe.delays), 0 * expected
        )
        time = (expected / recipe.frames).clip(0, 1)
        self.delay = self.delay + recipe.slip_deg / (recipe.step_deg or 1) * (1 - 2 * time)
        self.sigma_frames *= 1 + (recipe.mosaicity_growth - 1) * time
        self.domains = [
            _Domain(1 - sum(domain[0] for domain in recipe.domains), self.xyz),
            *(_Domain(d[0], self._turned(experiment, *d[1:])) for d in recipe.domains),
        ]
        self.smear = self._smear(experiment)

    def _turned(self, experiment: Experiment, angle_deg: float, in_crystal: bool) -> FloatArray:
        """Return the places of a domain that is turned about the beam: at first, or always."""
        beam = np.array(experiment.beam.get_unit_s0())
        ray = column(self.table, "s1")
        xyz = self.xyz.copy()
        if not in_crystal:
            xyz[:, :2] = rays.impacts(rays.turned(ray, beam, angle_deg), experiment)[0]
            return xyz
        points = self.hkl @ np.reshape(experiment.crystal.get_A(), (3, 3)).T
        own = (self.xyz[:, 2] - self.recipe.first_image + 1) * self.recipe.step_deg
        rows, angle, ray = rays.crossings(
            rays.turned(points, beam, angle_deg), experiment, (own.min() - 30, own.max() + 30)
        )
        order = np.argsort(-np.abs(angle - own[rows]))  # the nearest passage is written last
        xyz[:, 2] = 1e9
        xyz[rows[order], :2] = rays.impacts(ray[order], experiment)[0]
        xyz[rows[order], 2] = (self.xyz[rows, 2] + (angle - own[rows]) / self.recipe.step_deg)[
            order
        ]
        return xyz

    def _smear(self, experiment: Experiment) -> FloatArray:
        """Return the covariance that arcs and the bandwidth add to each spot."""
        recipe = self.recipe
        ray = column(self.table, "s1")
        beam = np.array(experiment.beam.get_s0())
        xy, outward, _ = rays.impacts(ray, experiment)
        around = rays.impacts(rays.turned(ray, beam * recipe.wavelength, 0.01), experiment)[0] - xy
        theta = np.arccos(np.clip(ray @ beam * recipe.wavelength**2, -1, 1)) / 2
        per_rad = recipe.distance_mm / experiment.detector[0].get_pixel_size()[0]
        streak = 2 * np.tan(theta) * recipe.bandwidth / 2.355 * per_rad / np.cos(2 * theta) ** 2
        return rays.outer(around * recipe.arc_deg / 0.01) + rays.outer(outward * streak[:, None])

    def fraction(
        self, first: FloatArray | float, stop: FloatArray | float, rows: Any
    ) -> FloatArray:
        """Return the part of each of these reflections that falls from z = first to stop."""
        return np.asarray(sum(self._fraction(d, first, stop, rows) for d in self.domains))

    def _fraction(self, domain: _Domain, first: Any, stop: Any, rows: Any) -> FloatArray:
        z = domain.xyz[rows, 2] + self.delay[rows]
        sigma = self.sigma_frames[rows]
        if not self.recipe.step_deg:
            return np.full(z.size, domain.fraction)
        return domain.fraction * (
            special.ndtr((stop - z) / sigma) - special.ndtr((first - z) / sigma)
        )

    def add_to(self, image: FloatArray, frame: int, flux: float) -> None:
        """Add the expected counts of the spots on a frame, counted from zero."""
        recipe = self.recipe
        z = self.recipe.first_image - 1 + frame
        parts = self.recipe.spot_parts
        grown = 1 + (recipe.spot_growth - 1) * frame / max(recipe.frames - 1, 1)
        for domain in self.domains:
            counts = flux * self.counts * self._fraction(domain, z, z + 1, slice(None))
            rows = counts > FAINTEST
            xy = domain.xyz[rows, :2] + self.jitter[rows]
            xy += sum(np.array(step) for jolted, *step in recipe.jolts if jolted == frame)
            for fraction, dx, dy, width in ((1 - sum(part[0] for part in parts), 0, 0, 1), *parts):
                precision = self.precision[rows] / (width * grown) ** 2
                if recipe.arc_deg or recipe.bandwidth:
                    precision = rays.inverse(rays.inverse(precision) + self.smear[rows])
                add_spots(image, xy + np.array([dx, dy]), precision, fraction * counts[rows])
