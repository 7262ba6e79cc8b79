"""The Bragg spots of a simulated sweep, with known intensities."""

from __future__ import annotations

from typing import Any

import numpy as np
from dials.algorithms.spot_prediction import (
    ScanStaticReflectionPredictor,
    StillsReflectionPredictor,
)
from scipy import special

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.dials_types import Experiment
from dials_gmodel.host.datasets import read_dataset
from dials_gmodel.host.spots import SpotSize, column, spots_at
from dials_gmodel.modelling.masks.foreground import Spots
from dials_gmodel.reflections.symmetry import Symmetry, group_named, inv_d_of
from dials_gmodel.simulate.recipe import Recipe


def index_keys(hkl: IntArray) -> IntArray:
    """Pack Miller indices into one positive integer each."""
    return np.asarray((hkl.astype(np.int64) + 512) @ [1 << 20, 1 << 10, 1])


def unique_keys(recipe: Recipe, hkl: IntArray) -> IntArray:
    """Return a key that is the same for reflections related by symmetry or Friedel's law."""
    operations = Symmetry(group_named(recipe.space_group)).rotations
    mates = [hkl @ op * sign for op in operations for sign in (1, -1)]
    return np.asarray(np.max([index_keys(mate) for mate in mates], axis=0))


def true_intensities(recipe: Recipe, hkl: IntArray) -> FloatArray:
    """Return |F|² on the scale of counts, before the Lorentz and polarisation factors."""
    keys = unique_keys(recipe, hkl)
    if recipe.amplitudes:
        data = read_dataset(recipe.amplitudes)
        squares = data.best_intensity().value.clip(0)
        squares *= recipe.spot_counts / squares[data.inv_d < 0.25].mean()
        known = dict(zip(unique_keys(recipe, data.hkl), squares, strict=True))
        return np.array([known.get(key, 0.0) for key in keys])
    # A hash of the index, so that every sweep of this crystal sees the same intensities.
    mixed = keys.astype(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(multiplier)
    uniform = ((mixed >> np.uint64(12)).astype(float) + 0.5) / 2**52
    centric = Symmetry(group_named(recipe.space_group)).classify(hkl)[1]
    wilson = np.where(centric, special.ndtri(uniform / 2) ** 2, -np.log(uniform))
    inv_d2 = inv_d_of(recipe.cell, hkl) ** 2
    return np.asarray(recipe.spot_counts * wilson * np.exp(-recipe.b_factor * inv_d2 / 2))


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
        self.hkl, self.xyz = column(self.table, "miller_index"), column(self.table, "xyzcal.px")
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
        size = SpotSize(np.radians(recipe.divergence_deg), 0.0)
        spots = Spots.of(spots_at(experiment, np.zeros(len(ray), int), self.xyz, size))
        self.precision = np.column_stack([spots.xx, spots.xy, spots.yy]).astype(float)
        random = np.random.default_rng([recipe.seed, 10])
        self.jitter = recipe.spot_jitter_pixels * random.normal(size=(len(ray), 2))

    def share(self, first: FloatArray | float, stop: FloatArray | float, rows: Any) -> FloatArray:
        """Return the part of each of these reflections that falls from z = first to stop."""
        z, sigma = self.xyz[rows, 2], self.sigma_frames[rows]
        if not self.recipe.step_deg:
            return np.ones(z.size)
        return np.asarray(special.ndtr((stop - z) / sigma) - special.ndtr((first - z) / sigma))

    def add_to(self, image: FloatArray, frame: int, flux: float) -> None:
        """Add the expected counts of the spots on a frame, counted from zero."""
        z = self.recipe.first_image - 1 + frame
        counts = flux * self.counts * self.share(z, z + 1, slice(None))
        rows = counts > 0.02
        xy, parts = self.xyz[rows, :2] + self.jitter[rows], self.recipe.spot_parts
        for share, dx, dy, width in ((1 - sum(part[0] for part in parts), 0, 0, 1), *parts):
            add_spots(
                image,
                xy + np.array([dx, dy]),
                self.precision[rows] / width**2,
                share * counts[rows],
            )


def add_spots(image: FloatArray, xy: FloatArray, precision: FloatArray, counts: FloatArray) -> None:
    """Add Gaussians with these inverse covariances (xx, xy, yy) and sums to an image."""
    if not len(counts):
        return
    reach = int(4.5 / np.sqrt(precision[:, [0, 2]].min())) + 1
    offsets = np.arange(-reach, reach + 1)
    x = np.floor(xy[:, 0, None, None]).astype(int) + offsets
    y = np.floor(xy[:, 1, None, None]).astype(int) + offsets[:, None]
    dx, dy = x + 0.5 - xy[:, 0, None, None], y + 0.5 - xy[:, 1, None, None]
    xx, cross, yy = precision.T[:, :, None, None]
    shape = np.exp(-0.5 * (xx * dx**2 + 2 * cross * dx * dy + yy * dy**2))
    shape *= (counts / shape.sum(axis=(1, 2)))[:, None, None]
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    flat = (y * image.shape[1] + x)[inside]
    pixels, pixel = np.unique(flat, return_inverse=True)
    image.ravel()[pixels] += np.bincount(pixel, shape[inside])
