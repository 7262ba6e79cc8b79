"""How far a reflection is out because some of its frames were dim, blank or masked."""

import numpy as np
from scipy import ndimage

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.compiled import compiled, dot, total
from dials_gmodel.fit.boxes import Boxes, is_peak
from dials_gmodel.fit.spot_shapes import PredictedPeaks, rocking_curve

BLANK = 0.02  # of the sweep's flux, below which a frame is mostly noise
FLICKER = 0.1  # a change of flux that is left to scaling
# A change that lasts this fraction of the scan, or so many frames, is one that scaling can follow.
LASTING_FRACTION, LASTING_FRAMES = 0.05, 8
LEAST_RECORDED = 1e-3  # of a reflection; it bounds the sigma of one that was missed altogether


def usual_flux(flux: FloatArray) -> FloatArray:
    """Return, for each frame, the flux that scaling will take it to have had."""
    if flux.size < 2:
        return flux
    lit = np.flatnonzero(flux > BLANK * np.quantile(flux, 0.9))
    reach = min(max(round(LASTING_FRACTION * flux.size), LASTING_FRAMES), lit.size - 1)
    smooth = ndimage.median_filter(flux[lit], 2 * reach + 1, mode="mirror")
    return np.interp(np.arange(flux.size), lit, smooth)


@compiled
def shortfall(
    boxes: Boxes, places: IntArray, peaks: PredictedPeaks, duration: float, flux: FloatArray
) -> FloatArray:
    """Return what each reflection may lack or have in excess, over what was recorded of it.

    `flux` has a row with that of each frame and one from `usual_flux`, or no columns.
    """
    result = np.zeros(len(places))
    for box, (_, _, _, z0, z1) in enumerate(places):
        frames, rows, columns = boxes.shape[box]
        seen = np.zeros(frames)
        area = rows * columns
        for z in range(frames):
            for bits in boxes.mask[boxes.start[box] + z * area :][:area]:
                seen[z] += is_peak(bits)
        seen /= max(seen.max(), 1.0)
        depth = (z1 - z0) // frames  # a flattened box holds the sum of its frames
        for z in range(frames):
            if flux.shape[1] and z1 <= flux.shape[1]:
                middle = z0 + min(max(int(peaks.z[box]), 0), frames - 1) * depth
                change = flux[0, z0 + z * depth : z0 + (z + 1) * depth].mean() / flux[1, middle] - 1
                seen[z] *= 1 + change * min(max(abs(change) / FLICKER - 1, 0.0), 1.0)
        if (seen == 1).all():
            continue
        for stretch in (1.0, duration):  # whichever rocking curve is right, summed or fitted
            through = rocking_curve(frames, peaks.z[box], stretch * peaks.sigma_z[box])[0]
            for weight in (through, through * through):
                recorded = max(dot(weight, seen) / total(weight), LEAST_RECORDED)
                result[box] = max(result[box], abs(1 / recorded - 1))

    return result
