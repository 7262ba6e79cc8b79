"""The background averaged over the scan: a diffuse image and an image of the rings."""

from __future__ import annotations

import numpy as np

from dials_gmodel.model.cells import BINS_PER_PIXEL, cell_sums, times_fields
from dials_gmodel.model.geometry import Geometry, split_panels
from dials_gmodel.model.variation import apportion
from dials_gmodel.modelling.blocks import block_sums
from dials_gmodel.modelling.rings import radial
from dials_gmodel.modelling.rings.layout import Layout
from dials_gmodel.modelling.smoothing.fields import fit_fields
from dials_gmodel.modelling.smoothing.pyramid import enlarged, smooth_ratio
from dials_gmodel.modelling.smoothing.spokes import spoke_ratio
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.threads import each, in_pieces

CLEAR_OF_RINGS = 0.15  # of the diffuse level; higher takes texture for shade, lower leaves gaps


def fit_average(
    layout: Layout,
    counts: FloatArray,
    exposure: FloatArray,
    tile: int = 1,
    brightest_response: float = np.inf,
) -> tuple[FloatArray, FloatArray]:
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
    geometry, cells, dispersion = layout.geometry, layout.cells, layout.dispersion
    radius, turn = geometry.polar_maps()
    bins = geometry.reach * BINS_PER_PIXEL

    def from_profiles(effective_exposure: FloatArray) -> list[FloatArray]:
        sums = radial.radial_sums(radius, counts, effective_exposure, bins)
        profiles = radial.split_profile(sums, layout.peaks, geometry, dispersion)
        return [radial.from_profile(profile, radius) for profile in profiles]

    expected, rings = from_profiles(exposure)
    clear = rings < CLEAR_OF_RINGS * expected
    expected += rings  # in place, here and below: these arrays are large
    expected *= clear
    shade = spoke_ratio((radius, turn), geometry.reach, counts, exposure, expected, dispersion)
    expected *= exposure
    refine_factor(
        shade, geometry, np.multiply(counts, clear, out=rings), expected, dispersion, tile
    )
    del expected, rings, clear
    diffuse, rings = from_profiles(exposure * shade)
    diffuse *= shade
    rings *= np.minimum(shade, np.float32(brightest_response), out=shade)
    del shade

    sums = cell_sums(layout.cell, cells.count, counts, exposure, diffuse, rings)
    fields = fit_fields(cells, sums[None].astype(np.float32), dispersion)
    table = cells.row_table
    in_pieces(
        lambda p: apply_fields(fields[0], table, radius[p], turn[p], diffuse[p], rings[p]),
        radius.size,
    )

    expected = np.add(diffuse, rings, out=turn)
    expected *= exposure
    profile = radial.smooth_profile(radial.radial_sums(radius, counts, expected, bins), dispersion)
    rest = radial.from_profile(profile, radius)
    refine_factor(rest, geometry, counts, expected, dispersion, tile)
    diffuse *= rest
    rings *= rest
    return diffuse, rings


def refine_factor(
    factor: FloatArray,
    geometry: Geometry,
    counts: FloatArray,
    expected: FloatArray,
    dispersion: float,
    tile: int,
) -> None:
    """Multiply a rough `factor` on the `expected` counts by what it leaves that is significant.

    Both arrays are changed.
    """
    expected *= factor

    def refine(panel: tuple[FloatArray, ...]) -> None:
        rough, seen, due = panel
        if tile > 1:
            seen, due = block_sums(seen, due, tile, tile)
        rough *= enlarged(smooth_ratio(seen, due, dispersion), tile, rough.shape)

    panels = (split_panels(image, geometry.shapes) for image in (factor, counts, expected))
    each(refine, zip(*panels, strict=True))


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
    at_once, one_time = 2048, fields.reshape(1, -1, 2)
    varied = np.empty((1, 2, at_once), np.float32)
    for first in range(0, radius.size, at_once):
        part = slice(first, first + at_once)
        d, r = diffuse[part], rings[part]
        times_fields(one_time, row_table, (radius[part], turn[part]), (d, r), varied)
        for i in range(d.size):
            d[i], r[i] = apportion(varied[0, 0, i], varied[0, 1, i], d[i])
