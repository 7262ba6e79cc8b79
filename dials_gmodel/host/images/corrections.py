"""Apply each panel's gain, pedestal and trusted range, as dxtbx does but without the GIL."""

from __future__ import annotations

import numpy as np

from dials_gmodel.host.geometry import panel_shapes, trusted_limits
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled_lean
from dials_gmodel.runtime.dials_types import Detector

UNTRUSTED = -2e30  # below the `lowest` of any frame


def corrections_of(detector: Detector) -> FloatArray:
    """Return for each panel its pixels, pedestal, gain and inclusive limits."""
    return np.array(
        [
            (rows * columns, panel.get_pedestal(), panel.get_gain(), *trusted_limits(panel))
            for panel, (rows, columns) in zip(detector, panel_shapes(detector), strict=True)
        ]
    )


def correct(raw: IntArray, corrections: FloatArray) -> FloatArray:
    """Return flat int32 pixels as corrected float32, in their own memory."""
    values, first = raw.view(np.float32), 0
    for size, *settings in corrections.tolist():
        panel = slice(first, first := first + int(size))
        _correct(raw[panel], tuple(settings), values[panel])
    return values


@compiled_lean
def _correct(raw: IntArray, settings: tuple[float, ...], out: FloatArray) -> None:
    pedestal, gain, low, high = settings
    for i in range(raw.size):
        value = np.float64(raw[i])
        out[i] = (value - pedestal) / gain if (value >= low) & (value <= high) else UNTRUSTED
