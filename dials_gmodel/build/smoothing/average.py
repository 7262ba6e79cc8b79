"""The background averaged over the scan: a diffuse image and an image of the rings."""

import math

import numpy as np
from numpy import float32, uint32

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.build.rings import radial
from dials_gmodel.build.rings.layout import Layout
from dials_gmodel.build.rings.radial import polar_sums
from dials_gmodel.build.smoothing.fields import fit_fields
from dials_gmodel.build.smoothing.pyramid import block_sums, enlarged, smooth_ratio
from dials_gmodel.compiled import compiled
from dials_gmodel.model.cells import times_fields
from dials_gmodel.model.geometry import Geometry, split_panels
from dials_gmodel.model.variation import apportion
from dials_gmodel.parallel import each, in_pieces

LENGTH = 24  # pixels of a cell: longer than the hole of a masked spot
WIDTH = 3.0  # pixels, at the detector's corner
OVERLAP = 16  # cells on each side of the seam

CLEAR_OF_RINGS = 0.15  # of the diffuse level, under which a ring's texture cannot pass for shade


def spoke_ratio(
    polar_maps: Pair, reach: int, counts: FloatArray, expected: FloatArray
) -> FloatArray:
    """Return the smooth ratio of the counts to those expected, in cells that point outwards.

    A jet's streak or a beam stop's arm is too narrow for square cells to carry it across a spot.
    """
    radius, turn = polar_maps
    sectors = int(2 * math.pi * reach / WIDTH) + 1
    sums = polar_sums(polar_maps, counts, expected, (reach // LENGTH + 2, sectors), 1 / LENGTH)
    table = smooth_ratio(*np.pad(sums, ((0, 0), (0, 0), (OVERLAP, OVERLAP)), "wrap"))
    ratio = np.empty_like(radius)
    in_pieces(lambda p: _at_pixels(table, radius[p], turn[p], ratio[p]), radius.size)
    return ratio


@compiled
def _at_pixels(table: FloatArray, radius: FloatArray, turn: FloatArray, out: FloatArray) -> None:
    width = uint32(table.shape[1])
    flat = table.ravel()
    sectors = float32(table.shape[1] - 2 * OVERLAP)
    one = uint32(1)
    for i in range(radius.size):
        y = max(radius[i] * float32(1 / LENGTH) - float32(0.5), float32(0))
        x = turn[i] * sectors + float32(OVERLAP - 0.5)
        row, column = uint32(y), uint32(x)
        y = y - float32(row)
        x = x - float32(column)
        k = row * width + column
        inner = flat[k] + x * (flat[k + one] - flat[k])
        outer = flat[k + width] + x * (flat[k + width + one] - flat[k + width])
        out[i] = inner + y * (outer - inner)


def fit_average(
    layout: Layout,
    counts: FloatArray,
    exposure: FloatArray,
    tile: int = 1,
    brightest_response: float = np.inf,
) -> Pair:
    """Return the diffuse part and the rings, in counts per pixel, of cleaned summed frames.

    Both start as radial profiles, resolved to a quarter of a pixel. Shadows and the like
    are read from the pixels between the rings, and texture from the cells. Whatever is
    still significant in the residual, radial or not, is then put back.

    Args:
        layout: Where the rings are.
        counts: The photons of each pixel.
        exposure: The frames on which each was seen.
        tile: The pixels across the smallest detail that is sought, a power of two.
        brightest_response: The most by which the light beside a ring may multiply it.
    """
    geometry = layout.geometry
    cells = layout.cells
    radius, turn = geometry.polar_maps()
    bins = geometry.bins

    def profiles(effective_exposure: FloatArray) -> Pair:
        sums = radial.radial_sums(radius, counts, effective_exposure, bins)
        return radial.split_profile(sums, layout.peaks, geometry)

    def ratio(seen: FloatArray, image: FloatArray) -> FloatArray:
        return fit_ratio(geometry, (radius, turn), seen, exposure, image, tile)

    between, rings = (radial.from_profile(part, radius) for part in profiles(exposure))
    clear = rings < CLEAR_OF_RINGS * between
    between += rings  # in place, here and below: these arrays are large
    between *= clear
    shade = ratio(np.multiply(counts, clear, out=rings), between)
    del between, rings, clear
    diffuse, rings = (radial.from_profile(part, radius) for part in profiles(exposure * shade))
    diffuse *= shade
    np.minimum(shade, np.float32(brightest_response), out=shade)
    rings *= shade
    del shade

    sums = layout.cell_sums(counts, exposure, diffuse, rings)
    fields = fit_fields(cells, sums[None].astype(np.float32))
    table = cells.row_table
    in_pieces(
        lambda p: apply_fields(fields[0], table, radius[p], turn[p], diffuse[p], rings[p]),
        radius.size,
    )

    sums = radial.radial_sums(radius, counts, (diffuse + rings) * exposure, bins)
    rest = radial.from_profile(radial.smooth_profile(sums), radius)
    diffuse *= rest
    rings *= rest
    rest = ratio(counts, np.add(diffuse, rings, out=rest))
    diffuse *= rest
    rings *= rest
    return diffuse, rings


def fit_ratio(
    geometry: Geometry,
    polar_maps: Pair,
    counts: FloatArray,
    exposure: FloatArray,
    image: FloatArray,
    tile: int,
) -> FloatArray:
    """Return the smooth ratio of the counts to an `image`, which is overwritten.

    What runs outwards from the beam is followed first, then whatever else is significant.
    """
    image *= exposure
    ratio = spoke_ratio(polar_maps, geometry.reach, counts, image)
    image *= ratio

    def refine(panel: tuple[FloatArray, ...]) -> None:
        rough, seen, expected = panel
        if tile > 1:
            seen, expected = block_sums(seen, expected, tile)
        rough *= enlarged(smooth_ratio(seen, expected), tile, rough.shape)

    panels = (split_panels(array, geometry.shapes) for array in (ratio, counts, image))
    each(refine, zip(*panels, strict=True))
    return ratio


@compiled
def apply_fields(
    fields: FloatArray,
    row_table: IntArray,
    radius: FloatArray,
    turn: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
) -> None:
    """Multiply the two parts by the `fit_fields` of one time."""
    at_once = 2048
    one_time = fields.reshape(1, -1, 2)
    varied = np.empty((1, 2, at_once), np.float32)
    for first in range(0, radius.size, at_once):
        part = slice(first, first + at_once)
        d, r = diffuse[part], rings[part]
        times_fields(one_time, row_table, (radius[part], turn[part]), (d, r), varied)
        for i in range(d.size):
            d[i], r[i] = apportion(varied[0, 0, i], varied[0, 1, i], d[i])
