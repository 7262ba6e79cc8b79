"""The allowance beside a shadow's edge, which the test for ridges has made needless."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from dials_gmodel.model.geometry import Shape, split_panels
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled
from dials_gmodel.runtime.threads import PIECES, each

EDGE_DOUBT = 15  # pixels; less, and a misplaced edge stays; more, and spots hide in shade
LIFT_STEPS = 32  # a byte then holds a lift of up to 6,000, in steps of 13% at most


def shadow_lift(diffuse: FloatArray, shapes: Sequence[Shape]) -> FloatArray:
    """Return the factor that raises the shade beside an edge to the light beyond it.

    A rough model may put the edge of a shadow a little wrong. Without this, the lit pixels
    there would be rejected, and the error could never be mended.
    """
    lift = np.empty(diffuse.size, np.float32)
    for panel, out in zip(split_panels(diffuse, shapes), split_panels(lift, shapes), strict=True):
        each(functools.partial(_lift, panel, out), range(PIECES))
    return lift


def coded_lift(lift: FloatArray) -> IntArray:
    """Return a `shadow_lift` in a byte for each pixel."""
    if lift.dtype == np.uint8:
        return lift
    code = np.empty(lift.size, np.uint8)
    _code(lift, code)
    return code


@compiled
def _code(lift: FloatArray, code: IntArray) -> None:
    for i in range(lift.size):
        steps = np.float32(LIFT_STEPS) * (np.sqrt(np.sqrt(lift[i])) - np.float32(1))
        code[i] = np.int32(min(steps + np.float32(0.5), np.float32(255)))


@compiled
def _lift(diffuse: FloatArray, lift: FloatArray, piece: int) -> None:
    (rows, columns), half = diffuse.shape, EDGE_DOUBT // 2
    tall, light = np.zeros(columns + 2 * half, np.float32), np.empty(columns, np.float32)
    inner = tall[half:]
    for y in range(rows * piece // PIECES, rows * (piece + 1) // PIECES):
        for x in range(columns):
            inner[x] = light[x] = 0
        for j in range(max(y - half, 0), min(y + half + 1, rows)):
            row = diffuse[j]
            for x in range(columns):
                inner[x] = np.fmax(inner[x], row[x])
        for k in range(2 * half + 1):
            row = tall[k:]
            for x in range(columns):
                light[x] = np.fmax(light[x], row[x])
        row, out = diffuse[y], lift[y]
        for x in range(columns):
            out[x] = np.fmax(np.float32(0.8) * light[x] / row[x], np.float32(1))
