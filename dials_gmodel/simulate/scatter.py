"""The true background of a simulated sweep. It shares no mathematics with the modeller."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.io.dials_types import Experiment
from dials_gmodel.io.geometry import directions
from dials_gmodel.simulate.instrument import MODULE_PITCH, PIXEL_MM
from dials_gmodel.simulate.recipe import Recipe

# Spacings in Å, and rough relative heights, of the rings of hexagonal ice.
RINGS = {
    3.897: 1.0, 3.669: 0.75, 3.441: 0.53, 2.671: 0.3, 2.249: 0.8, 2.072: 0.55,
    1.948: 0.12, 1.918: 0.45, 1.883: 0.1, 1.721: 0.08, 1.524: 0.12, 1.473: 0.07,
}  # fmt: skip
AZIMUTH_STEPS = 8192


class Scatter:
    """The expected background counts of each pixel on each frame."""

    def __init__(self, recipe: Recipe, experiment: Experiment):
        self.recipe = recipe
        random = np.random.default_rng([recipe.seed, 2])
        panel = experiment.detector[0]
        y, x = np.indices(panel.get_image_size()[::-1]) + 0.5
        ray = directions(panel, x, y)
        inv_d = np.linalg.norm(ray - [0, 0, -1], axis=-1) / recipe.wavelength
        response = (1 - ray[..., 0] ** 2) * np.abs(ray @ panel.get_normal()) ** 2
        level = 1 / np.mean(_air(inv_d) * response + _water(inv_d) * response) * recipe.diffuse
        if recipe.shadows:
            response *= _shadows(x, y, panel.get_beam_centre_px((0, 0, -1)), random)
        extras = np.random.default_rng([recipe.seed, 6])
        if recipe.pixel_response:
            response *= 1 + recipe.pixel_response * extras.normal(size=response.shape)
        self._inv_d = inv_d.astype(np.float32)
        beam_x, beam_y = panel.get_beam_centre_px((0, 0, -1))
        self._about_beam = ((x - beam_x) + 1j * (y - beam_y)).astype(np.complex64)
        self.air = (level * response * _air(inv_d)).astype(np.float32)
        self.water = (level * response * _water(inv_d)).astype(np.float32)
        self.flux = 1 + recipe.flicker * random.normal(size=recipe.frames)
        for frame, fraction in recipe.dim_frames:
            self.flux[frame] *= fraction
        self.rings: list[tuple[Any, ...]] = []
        if recipe.ice:
            strongest = np.array(1 / next(iter(RINGS)))
            height = recipe.ice * level * (_air(strongest) + _water(strongest)) * response
            shift_x, shift_y = recipe.ring_offset_pixels
            self._lay_rings(directions(panel, x - shift_x, y - shift_y), height, random)

    def _lay_rings(self, ray: FloatArray, height: FloatArray, random: np.random.Generator) -> None:
        recipe = self.recipe
        two_theta = np.arccos(-ray[..., 2]).ravel()
        azimuth = np.arctan2(ray[..., 1], ray[..., 0]).ravel()
        for d, relative in RINGS.items():
            centre = 2 * np.arcsin(recipe.wavelength / (2 * d))
            width = recipe.ring_width_pixels * PIXEL_MM / recipe.distance_mm * np.cos(centre) ** 2
            reach = 12 if recipe.ring_tails else 2.5
            pixels = np.flatnonzero(np.abs(two_theta - centre) < reach * width)
            u2 = (2 * (two_theta[pixels] - centre) / width) ** 2
            tails = np.maximum(1 / (1 + u2) - 1 / (1 + 4 * reach**2), 0)
            shape = (1 - recipe.ring_tails) * 0.5**u2 + recipe.ring_tails * tails
            order = np.arange(1, recipe.texture_order + 1)
            waves = (
                random.normal(size=order.size) + 1j * random.normal(size=order.size)
            ) / order**0.5
            waves *= recipe.texture * np.sqrt(2 / np.sum(np.abs(waves) ** 2))
            speeds = np.radians(recipe.drift_deg) * order * random.uniform(0.5, 1.5, order.size)
            step = (azimuth[pixels] / (2 * np.pi) % 1 * AZIMUTH_STEPS).astype(int) % AZIMUTH_STEPS
            self.rings.append(
                (pixels, relative * height.ravel()[pixels] * shape, step, waves, speeds)
            )

    def frame(self, index: int, with_ice: bool = True) -> FloatArray:
        """Return the background of a frame, counted from zero, without the grains of ice."""
        recipe = self.recipe
        # The loop presents more or less liquid as it turns, whatever the ice does.
        liquid = 1 + 0.15 * np.sin(2 * np.radians(index * recipe.step_deg) + recipe.seed)
        image = self.air + np.float32(liquid) * self.water
        if recipe.loop_arcs:
            image *= 1 + recipe.loop_arcs * self._arcs(index)
        if recipe.jet:
            image *= 1 + recipe.jet * self._jet(index)
        for pixels, counts in self.ring_counts(index) if with_ice else ():
            image.ravel()[pixels] += (1 - recipe.grain_share) * counts
        if recipe.head_pixels_per_frame:
            image[self.in_head_shadow(index)] *= recipe.head_passes
        return image * np.float32(self.flux[index])

    def ring_counts(self, index: int) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield the pixels of each ring on a frame, and all the ice's counts in them."""
        recipe = self.recipe
        time = index / max(recipe.frames - 1, 1)
        ice = 2 * (1 + (recipe.growth - 1) * time) / (1 + recipe.growth)
        shot = np.random.default_rng([recipe.seed, 7, index])
        ice *= np.exp(recipe.shot_spread * shot.normal())
        for pixels, shape, step, waves, speeds in self.rings:
            phases = speeds * time + (recipe.shot_spread > 0) * shot.uniform(0, 7, speeds.size)
            spectrum = np.append(0, waves * np.exp(-1j * phases)) * AZIMUTH_STEPS / 2
            texture = np.exp(np.fft.irfft(spectrum, AZIMUTH_STEPS) - recipe.texture**2 / 2)
            yield pixels, ice * shape * texture[step]

    def _arcs(self, index: int) -> FloatArray:
        """Nylon's two equatorial reflections, as pairs of arcs."""
        turned = np.angle(self._about_beam) - np.radians(20 + index * self.recipe.step_deg)
        along = np.exp(-0.5 * (np.sin(turned) / np.radians(12)) ** 2)
        across = sum(np.exp(-0.5 * ((self._inv_d - 1 / d) / 0.005) ** 2) for d in (4.4, 3.75))
        return np.asarray(along * across, np.float32)

    def _jet(self, index: int) -> FloatArray:
        shot = np.random.default_rng([self.recipe.seed, 8, index])
        turned = self._about_beam * np.exp(-1j * shot.normal(0.2, 0.15))
        width = 3 + 0.01 * np.abs(turned.real)
        fading = np.exp(-self._inv_d / 0.15) * shot.uniform(0.2, 1.8)
        return np.asarray(fading * np.exp(-0.5 * (turned.imag / width) ** 2), np.float32)

    def in_head_shadow(self, index: int) -> BoolArray:
        """A rounded corner comes in from one side, and has left again by the end of the scan."""
        recipe = self.recipe
        size = self.air.shape[1]
        turning = min(0.6 * size, recipe.head_pixels_per_frame * recipe.frames / 2)
        depth = turning - recipe.head_pixels_per_frame * abs(index - recipe.frames / 2)
        place = self._about_beam * np.exp(-0.4j)
        return place.real + 0.6 * size + 0.4 * place.imag**2 / size < depth


def _air(inv_d: FloatArray) -> FloatArray:
    return 0.25 + 0.7 * np.exp(-inv_d / 0.2)


def _water(inv_d: FloatArray) -> FloatArray:
    peaks = np.exp(-0.5 * ((inv_d - 0.3) / 0.045) ** 2) + 0.3 * np.exp(
        -((inv_d - 0.46) ** 2) / 0.01
    )
    return 0.15 + 0.7 * peaks


def _shadows(
    x: FloatArray, y: FloatArray, beam: tuple[float, float], random: np.random.Generator
) -> FloatArray:
    def edge(pixels_inside: FloatArray, blur: float) -> FloatArray:
        return 0.5 + 0.5 * np.tanh(pixels_inside / blur)

    size = x.shape[1]
    turn = np.exp(-1j * random.uniform(0, 2 * np.pi))
    about_beam = ((x - beam[0]) + 1j * (y - beam[1])) * turn
    arm = edge(0.008 * size + 2 - np.abs(about_beam.imag), 1.0) * edge(about_beam.real, 1.0)
    stop = edge(0.025 * size - np.abs(about_beam), 1.0)
    nozzle = edge(0.25 * size - np.abs(about_beam - 0.62j * size), 6.0)
    module = (y // MODULE_PITCH[1] * 8 + x // MODULE_PITCH[0]).astype(int)
    gains = 1 + 0.02 * random.normal(size=module.max() + 1)
    return (1 - 0.95 * np.maximum(arm, stop)) * (1 - 0.5 * nozzle) * gains[module]
