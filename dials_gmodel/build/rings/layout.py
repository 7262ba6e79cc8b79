"""Find the rings in summed frames, and lay out the polar cells around them."""

from __future__ import annotations

import dataclasses

import numpy as np

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.build.masks.outliers import RoughModel, mask_outliers
from dials_gmodel.build.rings import centring, radial
from dials_gmodel.build.rings.centring import bend_to_rings, move_to_centre, sector_sums
from dials_gmodel.model.cells import Cells, cell_sums
from dials_gmodel.model.geometry import BINS_PER_PIXEL, Geometry

FLANK_RATIO = 3.0  # beyond which two flanks are the sides of an edge
# Between flanks that differ by more, a ring must top the higher: to be modelled, and reported.
SLOPE_RATIO, REPORTED_SLOPE_RATIO = 1.15, 1.06
CLEAR_SIGMAS = 8.0  # of a ring that may bend the geometry
RISE_SIGMAS = 2.0  # over each of its flanks
RISING_SECTORS = 0.3  # their fraction: more than a few spots can raise


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the rings are, and the cells made for them."""

    geometry: Geometry
    peaks: list[radial.RingPeak]
    cells: Cells
    cell: IntArray  # of each pixel

    @classmethod
    def around(cls, geometry: Geometry, polar_maps: Pair, peaks: list[radial.RingPeak]) -> Layout:
        """Make the cells for some rings."""
        cells = Cells.around([peak.band for peak in peaks], geometry.reach)
        return cls(geometry, peaks, cells, cells.of_pixels(*polar_maps))

    def cell_sums(self, counts: FloatArray, exposure: FloatArray, *parts: FloatArray) -> FloatArray:
        """Sum over each cell the counts, and those expected of the diffuse part and the rings."""
        return cell_sums(self.cell, self.cells.count, counts, exposure, *parts)

    def rough_model(self, diffuse: FloatArray, rings: FloatArray) -> RoughModel:
        """Return these two images in the form in which outliers are sought against them."""
        return RoughModel(diffuse, rings, self.cell, self.geometry.shapes)


def find_layout(geometry: Geometry, counts: FloatArray, exposure: FloatArray) -> Layout:
    """Find the rings in summed frames. Outliers are dropped from the arrays given."""
    declared = geometry
    image = _rough_image(geometry, counts, exposure)
    tamed = np.minimum(counts, radial.BRIGHTEST * (exposure * image + 1))
    centred = move_to_centre(geometry, tamed, exposure)
    del tamed
    if (centred.nodes != geometry.nodes).any():
        geometry = centred
        image = _rough_image(centred, counts, exposure)
    # Any part of this image may be a ring, so half of it gets a ring's allowance.
    image *= 0.5
    rows = Cells.around([], geometry.reach, row_bins=BINS_PER_PIXEL, arc=10)
    cell = rows.of_pixels(*geometry.polar_maps())
    rough = RoughModel(image, image, cell, geometry.shapes)
    mask_outliers(counts, exposure, rough, rows)
    del image, cell, rough
    bent = bend_to_rings(geometry, counts, exposure)
    for geometry in (bent, declared):
        radius, turn = geometry.polar_maps()
        sums, peaks = _find_rings(geometry, (radius, turn), counts, exposure)
        if any(_fixes_geometry(peak, geometry) for peak in peaks):  # or only noise has moved it
            break
    layout = Layout.around(geometry, (radius, turn), peaks)
    profiles = radial.split_profile(sums, peaks, geometry)
    rough = layout.rough_model(*(radial.from_profile(profile, radius) for profile in profiles))
    mask_outliers(counts, exposure, rough, layout.cells)
    return layout


def _find_rings(
    geometry: Geometry, polar_maps: Pair, counts: FloatArray, exposure: FloatArray
) -> tuple[FloatArray, list[radial.RingPeak]]:
    """Return the radial sums, and those of their peaks that are worth modelling as rings."""
    sums = radial.radial_sums(polar_maps[0], counts, exposure, geometry.bins)
    by_sector = sector_sums(polar_maps, counts, exposure, geometry.reach)
    peaks = [
        peak._replace(arc=_arc(peak, by_sector, REPORTED_SLOPE_RATIO))
        for peak in radial.find_peaks(sums, geometry)
        if _arc(peak, by_sector, SLOPE_RATIO)
    ]
    return sums, [peak for peak in peaks if peak.arc or peak.sigmas > CLEAR_SIGMAS]


def _fixes_geometry(peak: radial.RingPeak, geometry: Geometry) -> bool:
    inv_d = float(geometry.inv_d_at(peak.centre / BINS_PER_PIXEL))
    return peak.sigmas > CLEAR_SIGMAS and inv_d > centring.LOWEST_INV_D


def _arc(peak: radial.RingPeak, by_sector: FloatArray, slope: float) -> float:
    """Return a ring's arc over the longest on the detector; zero for the ripple of an edge.

    Sector by sector, a ring stands above the pixels on both sides of it, and those are alike.
    """
    scale = centring.BINS_PER_PIXEL / BINS_PER_PIXEL
    centre, start, stop = (scale * at for at in (peak.centre, peak.band.start, peak.band.stop))
    # Beside another ring the band ends at the dip, and the crest must stay clear of that.
    half = max(min(peak.width * scale, centre - start, stop - centre) / 2, 1.0)
    flank = max(half, 2.0)
    windows = (
        (start - 1, min(start + flank, centre - half)),
        (centre - half, centre + half),
        (max(stop - flank, centre + half), stop + 1),
    )
    counts, exposure = np.stack(
        [by_sector[..., max(round(a), 0) : round(b) + 1].sum(axis=2) for a, b in windows], axis=1
    )
    mean = counts / np.maximum(exposure, 1e-9)
    margin = 2 * np.sqrt(np.abs(counts) + 1) / np.maximum(exposure, 1e-9)
    higher = (mean - margin)[::2].max(axis=0)
    lower = (mean + margin)[::2].min(axis=0)
    kept = (higher < FLANK_RATIO * lower) & (exposure > 0).all(axis=0)
    beside = counts[::2].sum(axis=0)[kept] / exposure[::2].sum(axis=0)[kept]
    beside = np.where((higher > slope * lower)[kept], mean[::2].max(axis=0)[kept], beside)
    excess = counts[1, kept] - exposure[1, kept] * beside
    variance = np.abs(counts[1, kept]).sum() + 1
    enough = 2 * kept.sum() > (exposure[1] > 0).sum()
    rises = enough and excess.sum() > RISE_SIGMAS * np.sqrt(variance)
    rises = rises and np.mean(excess > 0) > RISING_SECTORS
    return float(rises * kept.sum() / max((by_sector[1] > 0).sum(axis=0).max(), 1))


def _rough_image(geometry: Geometry, counts: FloatArray, exposure: FloatArray) -> FloatArray:
    """Return an image of the radial average, with the brightest pixels cut down."""
    radius = geometry.polar_maps()[0]
    bins = geometry.bins
    return radial.from_profile(radial.rough_profile(radius, counts, exposure, bins), radius)
