"""The background averaged over the scan: a diffuse image and an image of the rings."""

from __future__ import annotations

import dataclasses

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled
from dials_gmodel.model import radial
from dials_gmodel.model.cells import BINS_PER_PIXEL, Cells, between_cells, cell_sums
from dials_gmodel.model.centring import bend_to_rings, move_to_centre
from dials_gmodel.model.fields import fit_fields
from dials_gmodel.model.geometry import Geometry, split_panels
from dials_gmodel.model.outliers import reject_outliers
from dials_gmodel.model.pyramid import smooth_ratio
from dials_gmodel.model.variation import apportion

CLEAR_OF_RINGS = 0.15  # of the diffuse level


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the rings are, and the cells made for them."""

    geometry: Geometry
    peaks: list[radial.Peak]
    cells: Cells
    cell: IntArray  # of each pixel
    dispersion: float


def find_layout(
    geometry: Geometry, counts: FloatArray, exposure: FloatArray, dispersion: float
) -> Layout:
    """Find the rings in summed frames. Outliers are dropped from the arrays given."""
    image = _rough_image(geometry, counts, exposure, dispersion)
    tamed = np.minimum(counts, 4 * exposure * image + np.float32(4 * dispersion))
    centred = move_to_centre(geometry, tamed, exposure, dispersion)
    if (centred.nodes != geometry.nodes).any():
        geometry, image = centred, _rough_image(centred, counts, exposure, dispersion)
    # Any part of this image may be a ring, so half of it gets a ring's allowance.
    image *= 0.5
    rows = Cells.around([], geometry.reach, row_bins=BINS_PER_PIXEL, arc=10)
    cell = rows.of_pixels(*geometry.polar_maps())
    reject_outliers(counts, exposure, image, image, rows, cell, geometry.panels, dispersion, False)
    geometry = bend_to_rings(geometry, counts, exposure, dispersion)
    radius, turn = geometry.polar_maps()
    sums = radial.radial_sums(radius, counts, exposure, geometry.reach * BINS_PER_PIXEL)
    peaks = radial.find_peaks(sums, geometry, dispersion)
    cells = Cells.around([peak.band for peak in peaks], geometry.reach)
    cell = cells.of_pixels(radius, turn)
    profiles = radial.split_profile(sums, peaks, geometry, dispersion)
    diffuse, rings = (radial.from_profile(profile, radius) for profile in profiles)
    reject_outliers(counts, exposure, diffuse, rings, cells, cell, geometry.panels, dispersion)
    return Layout(geometry, peaks, cells, cell, dispersion)


def _rough_image(
    geometry: Geometry, counts: FloatArray, exposure: FloatArray, dispersion: float
) -> FloatArray:
    """Return an image of the radial average, with the brightest pixels cut down."""
    radius = geometry.polar_maps()[0]
    profile = np.full(geometry.reach * BINS_PER_PIXEL, 1e30)
    for _ in range(4):
        sums = _clipped_sums(radius, counts, exposure, profile, dispersion)
        profile = radial.smooth_profile(sums, dispersion)
    return radial.from_profile(profile, radius)


@compiled
def _clipped_sums(
    radius: FloatArray,
    counts: FloatArray,
    exposure: FloatArray,
    profile: FloatArray,
    dispersion: float,
) -> FloatArray:
    sums = np.zeros((2, profile.size))
    for i in range(radius.size):
        index = int(radius[i] * BINS_PER_PIXEL)
        sums[0, index] += min(counts[i], 4 * exposure[i] * profile[index] + 4 * dispersion)
        sums[1, index] += exposure[i]
    return sums


def fit_average(
    layout: Layout, counts: FloatArray, exposure: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the diffuse part and the rings, in counts per pixel, of cleaned summed frames.

    Both start as radial profiles, resolved to a quarter of a pixel. Shadows and the like
    are read from the pixels between the rings, and texture from the cells. Whatever is
    still significant in the residual, radial or not, is then put back.
    """
    geometry, cells, dispersion = layout.geometry, layout.cells, layout.dispersion
    radius, turn = geometry.polar_maps()
    bins = geometry.reach * BINS_PER_PIXEL

    def from_profiles(effective_exposure: FloatArray) -> list[FloatArray]:
        sums = radial.radial_sums(radius, counts, effective_exposure, bins)
        profiles = radial.split_profile(sums, layout.peaks, geometry, dispersion)
        return [radial.from_profile(profile, radius) for profile in profiles]

    def ratio(observed: FloatArray, expected: FloatArray) -> FloatArray:
        pairs = zip(*(split_panels(a, geometry.shapes) for a in (observed, expected)), strict=True)
        return np.concatenate([smooth_ratio(a, b, dispersion) for a, b in pairs], axis=None)

    diffuse, rings = from_profiles(exposure)
    clear = rings < CLEAR_OF_RINGS * diffuse
    shade = ratio(counts * clear, (diffuse + rings) * exposure * clear)
    diffuse, rings = from_profiles(exposure * shade)
    diffuse *= shade
    rings *= shade
    sums = cell_sums(layout.cell, cells.count, counts, exposure, diffuse, rings)
    fields = fit_fields(cells, sums[None].astype(np.float32), dispersion)
    _apply_fields(fields[0], cells.row_table, radius, turn, diffuse, rings)
    expected = (diffuse + rings) * exposure
    profile = radial.smooth_profile(radial.radial_sums(radius, counts, expected, bins), dispersion)
    rest = radial.from_profile(profile, radius)
    rest *= ratio(counts, expected * rest)
    diffuse *= rest
    rings *= rest
    return diffuse, rings


@compiled
def _apply_fields(
    fields: FloatArray,
    row_table: IntArray,
    radius: FloatArray,
    turn: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
) -> None:
    for i in range(radius.size):
        a, b, share = between_cells(row_table, radius[i], turn[i])
        u = fields[a, 0] + share * (fields[b, 0] - fields[a, 0])
        v = fields[a, 1] + share * (fields[b, 1] - fields[a, 1])
        diffuse[i], rings[i] = apportion(u * diffuse[i], v * rings[i], diffuse[i] * 1.0)
