"""Small names that nothing uses any more."""

from __future__ import annotations

import numpy as np

from dials_gmodel.fit.boxes import Boxes
from dials_gmodel.model.geometry import as_panel, position_on
from dials_gmodel.model.ice_table import NEAR_THE_CREST
from dials_gmodel.modelling.blocks import block_sums
from dials_gmodel.modelling.frames import Frame
from dials_gmodel.modelling.masks.foreground import Neighbours, on_frames
from dials_gmodel.modelling.masks.tiles import TILE
from dials_gmodel.modelling.shot import SetUp, _first_look
from dials_gmodel.modelling.smoothing.hartley import transform_for
from dials_gmodel.modelling.smoothing.spectral import ROUNDS, refine_field
from dials_gmodel.released.members import covered, middles
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled

SCORE_D, SCORE_R, INFO_DD, INFO_DR, INFO_RR = range(5)  # `Evidence`, by position


STRIP = 16 * TILE


def tile_sums(counts: FloatArray, exposure: FloatArray, image: FloatArray) -> FloatArray:
    """Sum the counts of a panel, and those expected of `image`, over each tile."""
    seen = block_sums(counts, image, TILE, TILE)[0]
    return np.array([seen, block_sums(counts, exposure * image, TILE, TILE)[1]])


@compiled
def plane_position(panel: IntArray, nodes: FloatArray, y: float, x: float) -> tuple[float, float]:
    """Interpolate the nodes at a position counted from the centre of the first pixel."""
    return position_on(as_panel(panel), nodes, y, x)


FIRST_PIXEL, ROWS, COLUMNS, FIRST_NODE, NODE_COLUMNS = range(5)  # `Panel`, by position


def has_only_marks_below_zero(values: FloatArray) -> bool:
    """Tell whether the lowest value is that of a mark. `negatives_are_marks` is surer."""
    return bool(values.min() in (-1, -2))


def spot_middles(boxes: Boxes, places: IntArray, spots: FloatArray) -> IntArray:
    """Return, for each pixel of `boxes`, whether it lies near the centre of any of the `spots`."""
    present = Neighbours.of(on_frames(spots, places[:, 3].min(), places[:, 4].max()))
    return covered(middles(present), boxes, places)


def smooth_field(
    score: FloatArray, information: FloatArray, start: FloatArray | None = None
) -> FloatArray:
    """Estimate a field over (time, an even number of sectors) from noisy, patchy samples."""
    field = np.zeros(score.shape, np.float32)
    field += 0 if start is None else start
    score, information = (np.ascontiguousarray(a, np.float32) for a in (score, information))
    rounds = ROUNDS if start is None else 1
    refine_field(score, information, transform_for(*score.shape), rounds, field)
    return field


def stray_spots(set_up: SetUp, frame: Frame, spots: FloatArray) -> FloatArray:
    """Return discs over the spots of a frame, in photons, that lie outside these `spots`."""
    return _first_look(set_up, frame, spots)[0]


STRONG = 0.1  # the rings whose spots count as evidence; more rings also make chance likelier

WINDOW = NEAR_THE_CREST
