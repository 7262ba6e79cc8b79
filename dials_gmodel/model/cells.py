"""A polar partition of the detector, fine on the rings and coarse between them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import float32

from dials_gmodel.arrays import FloatArray, IntArray, Pair
from dials_gmodel.compiled import compiled
from dials_gmodel.model.geometry import BINS_PER_PIXEL
from dials_gmodel.parallel import in_pieces

RING_ARC, DIFFUSE_ARC = 6, 20  # pixels along a cell; shorter follow finer texture, and cost memory
DIFFUSE_ROW_BINS, DIFFUSE_BAND_BINS = 16, 192
SECTOR_COUNTS = np.array([8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768])  # quick FFTs


class Band(NamedTuple):
    """An annulus of `rows` × `sectors` cells, over the radial bins `start` to `stop - 1`."""

    start: int
    stop: int
    rows: int
    sectors: int
    is_ring: bool


def make_band(start: int, stop: int, row_bins: float, arc: float, is_ring: bool) -> Band:
    """Divide an annulus into cells of about `row_bins` by `arc` pixels."""
    wanted = math.pi * (start + stop) / BINS_PER_PIXEL / arc
    sectors = int(SECTOR_COUNTS[np.abs(np.log(SECTOR_COUNTS / wanted)).argmin()])
    return Band(start, stop, max(1, round((stop - start) / row_bins)), sectors, is_ring)


@dataclasses.dataclass(frozen=True)
class Cells:
    """Bands that cover every radius. Cells are numbered by band, then row, then sector."""

    bands: tuple[Band, ...]

    @classmethod
    def around(
        cls,
        rings: Sequence[Band],
        reach: int,
        row_bins: int = DIFFUSE_ROW_BINS,
        arc: float = DIFFUSE_ARC,
    ) -> Cells:
        """Fill the space between the bands of the `rings`, out to the radius `reach`."""
        bands: list[Band] = []
        for ring in [*rings, None]:
            start = bands[-1].stop if bands else 0
            stop = ring.start if ring else reach * BINS_PER_PIXEL
            pieces = math.ceil((stop - start) / DIFFUSE_BAND_BINS)
            edges = np.linspace(start, stop, pieces + 1).astype(int).tolist()
            bands += [make_band(a, b, row_bins, arc, False) for a, b in itertools.pairwise(edges)]
            bands += [ring] if ring else []
        return cls(tuple(bands))

    @property
    def count(self) -> int:
        """The number of cells."""
        return sum(band.rows * band.sectors for band in self.bands)

    def spans(self) -> Iterator[tuple[Band, slice]]:
        """Yield each band with the range of its cells."""
        first = 0
        for band in self.bands:
            yield band, slice(first, first + band.rows * band.sectors)
            first += band.rows * band.sectors

    @functools.cached_property
    def row_table(self) -> IntArray:
        """For each radial bin: the first cell of its row, and the number of sectors."""
        table = np.empty((self.bands[-1].stop, 2), np.int32)
        for band, cells in self.spans():
            row = np.arange(band.stop - band.start) * band.rows // (band.stop - band.start)
            table[band.start : band.stop, 0] = cells.start + row * band.sectors
            table[band.start : band.stop, 1] = band.sectors
        return table

    def of_pixels(self, radius: FloatArray, turn: FloatArray) -> IntArray:
        """Return the cell that holds each pixel."""
        cell = np.empty(radius.size, np.uint32)
        table = self.row_table
        in_pieces(lambda part: _locate(table, radius[part], turn[part], cell[part]), cell.size)
        return cell


@compiled
def _locate(row_table: IntArray, radius: FloatArray, turn: FloatArray, cell: IntArray) -> None:
    for i in range(radius.size):
        row = np.uint64(min(int(radius[i] * float32(BINS_PER_PIXEL)), row_table.shape[0] - 1))
        sectors = row_table[row, 1]
        cell[i] = row_table[row, 0] + min(int(turn[i] * float32(sectors)), sectors - 1)


@compiled
def between_cells(row_table: IntArray, radius: float, turn: float) -> tuple[int, int, float]:
    """Return the two cells of a row that a point lies between, and its fraction of the way."""
    row = np.uint64(min(int(radius * float32(BINS_PER_PIXEL)), row_table.shape[0] - 1))
    first = row_table[row, 0]
    sectors = row_table[row, 1]
    position = turn * float32(sectors) + float32(0.5)
    after = int(position)
    before = after - 1 if after > 0 else sectors - 1
    fraction = position - float32(after)
    return first + before, first + (after if after < sectors else 0), fraction  # type: ignore[return-value]


@compiled
def times_fields(
    fields: FloatArray, row_table: IntArray, polar: Pair, parts: Pair, out: FloatArray
) -> None:
    """Set `out` (time, 2, pixel) to the two parts times `fields` (time, cell, 2)."""
    radius, turn = polar
    cells = np.empty((2, radius.size), np.uint32)
    fractions = np.empty(radius.size, float32)
    for i in range(radius.size):
        cells[0, i], cells[1, i], fractions[i] = between_cells(row_table, radius[i], turn[i])
    for t in range(out.shape[0]):
        for i in range(radius.size):
            a = cells[0, i]
            b = cells[1, i]
            fraction = fractions[i]
            u = fields[t, a, 0] + fraction * (fields[t, b, 0] - fields[t, a, 0])
            v = fields[t, a, 1] + fraction * (fields[t, b, 1] - fields[t, a, 1])
            out[t, 0, i] = u * parts[0][i]
            out[t, 1, i] = v * parts[1][i]


@compiled
def cell_sums(
    cell: IntArray,
    cell_count: int,
    counts: FloatArray,
    exposure: FloatArray,
    diffuse: FloatArray,
    rings: FloatArray,
) -> FloatArray:
    """Sum over each cell: the counts, and those expected of the diffuse part and the rings."""
    sums = np.zeros((cell_count, 3))
    for i in range(cell.size):
        own = cell[i]
        frames = float32(exposure[i])
        seen = counts[i]
        expected_d = frames * diffuse[i]
        expected_r = frames * rings[i]
        sums[own, 0] += seen
        sums[own, 1] += expected_d
        sums[own, 2] += expected_r

    return sums
