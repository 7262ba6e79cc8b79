"""The peak of one box: its expected shape, how far it may stray from that, and its fit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import FOREGROUND, Boxes, is_peak
from dials_gmodel.fit.profile import Peaks, frame_share, spot_axes
from dials_gmodel.fit.spot_shapes import Expected, Tables, draw
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.runtime.arrays import BoolArray, FloatArray
from dials_gmodel.runtime.compiled import compiled

SMALLEST_SHARE = 1e-4  # of a reflection in its box
ANYWHERE = 0.5  # radii of the foreground: the sigma over which `Expected.caution` is spread
FAIR_SHARE = 0.05  # of the top; lower costs time, higher trusts the mean tail for more of a spot
PLAUSIBLE = 0.3  # of the top; lower counts more ice as possibly peak, higher misses a moved spot


class Outlook(NamedTuple):
    """What is expected of the peak in one box."""

    tables: Tables
    expected: Expected
    number: int  # of the box in `expected`
    x_px: float  # where it was predicted
    y_px: float
    z: float
    sigma_z: float  # by DIALS' profile model
    norm: float  # turns the tables' values into shares of the foreground


@compiled
def unpack(
    boxes: Boxes,
    parts: tuple[FloatArray, FloatArray],
    peaks: Peaks,
    tables: Tables,
    expected: Expected,
    number: int,
) -> tuple[Box, Outlook]:
    """Return one box, given the background and the rings of all."""
    first, last = boxes.start[number], boxes.start[number + 1]
    frames, rows, columns = boxes.shape[number, 0], boxes.shape[number, 1], boxes.shape[number, 2]
    shape = frames, rows * columns
    counts, mask = boxes.counts[first:last].reshape(shape), boxes.mask[first:last].reshape(shape)
    u, v, across = np.empty(rows * columns), np.empty(rows * columns), np.empty(rows * columns)
    (a, b, c), x_px, y_px = spot_axes(peaks, number), peaks.x_px[number], peaks.y_px[number]
    for y in range(rows):
        for x in range(columns):
            at, dy = np.uint64(y * columns + x), y + 0.5 - y_px
            u[at], v[at] = a * (x + 0.5 - x_px) + b * dy, c * dy
    area, inside = draw(tables.density, expected, number, (0.0, 0.0), columns, across), 0.0
    for i in range(across.size):
        inside += across[i] * ((mask[frames // 2, i] & FOREGROUND) != 0)
    norm = 1 / max(inside, 0.3 / area)
    for i in range(across.size):
        across[i] *= norm
    z, sigma = peaks.z[number], peaks.sigma_z[number]
    through = rocking_curve(frames, z, sigma * tables.duration)[0]
    fitted, rings = parts[0][first:last].reshape(shape), parts[1][first:last].reshape(shape)
    box = Box(counts, mask, fitted, rings, columns, u, v, across, through, a * c)
    return box, Outlook(tables, expected, number, x_px, y_px, z, sigma, norm)


@compiled
def rocking_curve(frames: int, z: float, sigma: float) -> tuple[FloatArray, float]:
    """Return the shares of a box's frames, which add up to 1, and the box's share of the spot."""
    through, share = np.empty(frames), 0.0
    for frame in range(frames):
        through[frame] = frame_share(float(frame), z, sigma) + SMALLEST_SHARE / frames
        share += through[frame]
    for frame in range(frames):
        through[frame] /= share
    return through, share


@compiled
def draw_spot(box: Box, outlook: Outlook, shift: tuple[float, float]) -> FloatArray:
    """Return the share in each pixel of a spot like the peak, so many pixels from it."""
    shape = np.empty(box.u.size)
    draw(outlook.tables.firm_density, outlook.expected, outlook.number, shift, box.columns, shape)
    for i in range(shape.size):
        shape[i] *= outlook.norm
    return shape


@compiled
def draw_scatter(box: Box, outlook: Outlook, shift: tuple[float, float]) -> FloatArray:
    """Return the variance of `draw_spot` from one spot to the next.

    Neighbouring pixels stray together. Each is given the variance of all that stray with it,
    so that they can be treated as independent.
    """
    expected, number, scatter = outlook.expected, outlook.number, np.empty(box.u.size)
    draw(outlook.tables.scatter, expected, number, shift, box.columns, scatter)
    m = expected.whitening[number]
    narrowest2 = 1 / max(m[0, 0] ** 2 + m[0, 1] ** 2, m[1, 0] ** 2 + m[1, 1] ** 2)
    factor = outlook.norm**2 * max(4 * math.pi * narrowest2, 1.0)
    du = (box.u[1] - box.u[0]) * shift[0] + (box.u[box.columns] - box.u[0]) * shift[1]
    dv = (box.v[box.columns] - box.v[0]) * shift[1]
    top = expected.caution[number] ** 2 * box.pixel_area / (2 * math.pi * ANYWHERE**2)
    for i in range(scatter.size):
        x = ((box.u[i] - du) ** 2 + (box.v[i] - dv) ** 2) / (16 * ANYWHERE**2)
        scatter[i] = factor * scatter[i] + top * max(1 - x, 0.0) ** 8  # nearly a Gaussian
    return scatter


@compiled
def brightest_plausible(excess: FloatArray, shape: FloatArray, scatter: FloatArray) -> float:
    """Return a spot's photons, if all that lies where the spot could lie is its own."""
    reach = np.abs(shape) + np.sqrt(scatter)
    top, seen, due = PLAUSIBLE * reach.max() + 1e-12, 0.0, 1e-9
    for i in range(excess.size):
        weight = min(reach[i] / top, 1.0) ** 2
        seen, due = seen + weight * excess[i], due + weight * shape[i]
    return max(seen / max(due, 0.2), 0.0)


@compiled
def within_reach(box: Box, scatter: FloatArray, margin: float) -> BoolArray:
    """Tell which pixels lie within a margin of any where the peak may have a fair share."""
    reach, columns = box.across + np.sqrt(scatter) / 2, box.columns
    least, near, steps = FAIR_SHARE * reach.max(), np.zeros(reach.size, np.bool_), int(margin)
    for i in range(reach.size):
        if reach[i] >= least:
            y, x = divmod(i, columns)
            for row in range(max(y - steps, 0), min(y + steps + 1, reach.size // columns)):
                for column in range(max(x - steps, 0), min(x + steps + 1, columns)):
                    near[row * columns + column] |= (row - y) ** 2 + (column - x) ** 2 <= margin**2
    return near


@compiled
def fit_profile(box: Box, outlook: Outlook) -> tuple[float, float, float, float]:
    """Fit the peak as DIALS does, with the rocking curve of its profile model in the weights.

    Returns the whole reflection's intensity, its variance from counting, its share in the valid
    foreground, and the change in it for a change in the summed background.
    """
    frames = box.mask.shape[0]
    assumed, in_box = rocking_curve(frames, outlook.z, outlook.sigma_z)
    pixels = np.empty((4, box.mask.size), np.float32)
    size, covered, under, intensity = 0, 0.0, 0.0, 0.0
    for z in range(frames):
        for i in range(box.mask.shape[1]):
            if is_peak(box.mask[z, i]):
                across = max(box.across[i], 0.0)
                pixels[0, size], pixels[1, size] = across * assumed[z], across * box.through[z]
                pixels[2, size] = box.background[z, i]
                pixels[3, size] = box.counts[z, i] - box.background[z, i]
                covered, under = covered + pixels[0, size], under + pixels[2, size]
                intensity += pixels[3, size]
                size += 1
    model, share, level, excess = pixels[0], pixels[1], pixels[2], pixels[3]
    response = variance = leak = 0.0
    for _ in range(3):
        score, response, variance, leak = 0.0, 1e-12, 0.0, 0.0
        # Half a photon keeps an empty peak on an empty background from having no variance.
        bright = np.float32(max(intensity, 0.0) + 0.5)
        for i in range(size):
            weight = model[i] / (level[i] + bright * model[i])
            score += weight * excess[i]
            response += weight * share[i]
            variance += weight * weight * (level[i] + bright * share[i])
            leak += weight * level[i]
        intensity = score / response
    scale = response * in_box
    valid = in_box * max(covered, 1e-3)
    return intensity / in_box, max(variance, 1e-12) / scale**2, valid, leak / (scale * under)
