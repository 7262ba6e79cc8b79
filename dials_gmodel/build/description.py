"""What the images showed, for people: the rings, and the radial profile through the scan."""

import dataclasses

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.build.rings import radial
from dials_gmodel.build.rings.layout import Layout, find_layout
from dials_gmodel.build.smoothing.average import fit_average
from dials_gmodel.model.background import RadialHistory, Ring
from dials_gmodel.model.geometry import BINS_PER_PIXEL, Geometry


def describe_rings(
    layout: Layout, sums: FloatArray, fields: FloatArray, levels: FloatArray
) -> tuple[Ring, ...]:
    """Measure each ring.

    `sums` holds the counts and the average model's diffuse part and rings, as (block,
    cell, 3). `fields` holds the factors on those two, on top of their `levels` (block, 2).
    """
    spans = [span for band, span in layout.cells.spans() if band.is_ring]
    rings = []
    for peak, span in zip(layout.peaks, spans, strict=True):
        band = peak.band
        diffuse = sums[:, span, 1]
        ring = sums[:, span, 2]
        if not ring.sum() > 0:
            continue
        by_cell_d, by_cell_r = (a.sum(axis=0).reshape(band.rows, -1) for a in (diffuse, ring))
        contrast = by_cell_r.sum(axis=1) / np.maximum(by_cell_d.sum(axis=1), 1e-30)
        # Relative to the diffuse part, so that shadows and polarisation cancel.
        even = contrast @ by_cell_d
        seen = even > 0
        # What the ring does in deep shade says little about the ice.
        seen &= even > 0.6 * np.median(even[seen])
        around = by_cell_r.sum(axis=0)[seen] / even[seen]
        around /= np.average(around, weights=even[seen])
        texture = np.sqrt(np.average((around - 1) ** 2, weights=even[seen]))
        exposed = ring.sum(axis=1) > 0
        strength = (ring * fields[:, span, 1]).sum(axis=1)[exposed] / ring.sum(axis=1)[exposed]
        strength *= levels[exposed, 1]
        strength = np.maximum(strength, 0.01 * abs(strength).max())
        radius = (peak.centre + 0.5) / BINS_PER_PIXEL
        width = peak.width / BINS_PER_PIXEL
        inner, centre, outer = layout.geometry.inv_d_at(radius + width * np.array([-0.5, 0, 0.5]))
        measures = outer - inner, width, contrast.max(), texture, strength[-1] / strength[0]
        found = Ring(*map(float, (1 / centre, *measures, peak.sigmas)))
        rings.append(dataclasses.replace(found, arc=peak.arc))
    return tuple(rings)


def radial_history(
    layout: Layout, sums: FloatArray, average: FloatArray, exposure: FloatArray, edges: list[int]
) -> RadialHistory:
    """Return the average model's profile, times what each block saw in each row of cells."""
    geometry = layout.geometry
    bins = geometry.bins
    totals = radial.radial_sums(geometry.polar_maps()[0], average * exposure, exposure, bins)
    counts, area = totals.reshape(2, -1, BINS_PER_PIXEL).sum(axis=2)
    row_starts, row = np.unique(layout.cells.row_table[:, 0], return_inverse=True)
    by_row = np.add.reduceat(sums, row_starts, axis=1)[
        :, row[BINS_PER_PIXEL // 2 :: BINS_PER_PIXEL]
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        profiles = counts / area * by_row[..., 0] / (by_row[..., 1] + by_row[..., 2])
    inv_d = geometry.inv_d_at(np.arange(geometry.reach) + 0.5)
    used = slice(int(np.argmax(area > 0)), area.size - int(np.argmax(area[::-1] > 0)))
    return RadialHistory(inv_d[used], np.array(edges, float), profiles[:, used].astype(np.float32))


def describe_sum(
    geometry: Geometry, counts: FloatArray, exposure: FloatArray, frames: int
) -> tuple[tuple[Ring, ...], RadialHistory]:
    """Describe a sweep of which only the sum over its frames is known."""
    counts = counts.copy()
    exposure = exposure.copy()
    layout = find_layout(geometry, counts, exposure)
    diffuse, rings = fit_average(layout, counts, exposure)
    sums = layout.cell_sums(counts, exposure, diffuse, rings)[None]
    history = radial_history(layout, sums, diffuse + rings, exposure, [0, frames])
    return describe_rings(layout, sums, np.ones_like(sums), np.ones((1, 2))), history
