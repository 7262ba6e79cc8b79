"""Move what is not the Bragg peak into the background, and say how well the peak is known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dials_gmodel.fit.boxes import FOREGROUND, Boxes, is_peak, sum_under_peak
from dials_gmodel.fit.profile import Peaks, frame_share, spot_axes
from dials_gmodel.fit.under_peak.box import Box
from dials_gmodel.fit.under_peak.spikes import remove_spikes
from dials_gmodel.fit.under_peak.trial_grains import Grains
from dials_gmodel.released.under_peak.joint import Intruders, fit_together
from dials_gmodel.released.under_peak.neighbours import MOST_SPOTS, find_spots
from dials_gmodel.released.under_peak.profile import Profile, density_at
from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled

SMALLEST_SHARE = 1e-4  # of a reflection in its box


class Separation(NamedTuple):
    """For each box, in photons. `estimate` takes it in place of `PeakFits`."""

    removed: FloatArray  # from the foreground
    doubt: FloatArray  # the variance that this adds to the summed intensity
    fitted: FloatArray  # the whole reflection, by a fit of the profile
    fitted_variance: FloatArray  # from counting alone
    share: FloatArray  # of the reflection that lies in the valid foreground
    leak: FloatArray  # the change in `fitted` for a change in the summed background

    def __getattr__(self, name: str) -> FloatArray:
        zeros = np.zeros(self.removed.size)
        later = dict.fromkeys(
            ("ice", "on_grains", "correlation", "share_error", "intruders"), zeros
        )
        later |= {"removal_variance": self.doubt, "background_weight": self.leak}
        later |= {"weighting": zeros + 1}
        later |= {"fitted_removal_variance": self.doubt / np.maximum(self.share, 1e-9) ** 2}
        if name not in later:
            raise AttributeError(name)
        return later[name]


class Surroundings(NamedTuple):
    """What is known to lie near the peaks."""

    rings: FloatArray  # the model's, for each pixel
    predicted: IntArray  # for each pixel, not zero in the middle of a predicted spot
    ring: IntArray  # for each box, the nearest ring as `Grains` numbers them, or -1
    ring_angle: FloatArray  # of the direction across that ring, from x towards y


def separate(
    boxes: Boxes,
    background: FloatArray,
    peaks: Peaks,
    profile: Profile,
    near: Surroundings,
    grains: Grains,
) -> Separation:
    """Add zingers, hot pixels, other spots and grains of ice to `background`, under the peaks."""
    result = Separation(*np.zeros((6, len(boxes.shape))))
    peaks = Peaks(*(np.ascontiguousarray(column, float) for column in peaks))
    _separate(boxes, background, peaks, profile, near, grains, result)
    return result


@compiled
def _separate(
    boxes: Boxes,
    background: FloatArray,
    peaks: Peaks,
    profile: Profile,
    near: Surroundings,
    grains: Grains,
    result: Separation,
) -> None:
    spots = np.empty((MOST_SPOTS, 3))
    for number in range(boxes.shape.shape[0]):
        first, last = boxes.start[number], boxes.start[number + 1]
        box, share = _unpack(boxes, background, near.rings, peaks, profile, number)
        fitted, mask = background[first:last], boxes.mask[first:last]
        before = sum_under_peak(fitted, mask)
        if not before > 0:  # no foreground, or a failed fit
            continue
        image, smooth = np.empty((2, box.u.size), np.float32), fitted.copy()
        remove_spikes(box, profile, image)  # type: ignore[arg-type]
        predicted = near.predicted[first:last].reshape(box.counts.shape)
        found = spots[: find_spots(box, profile, image, predicted, spots)]
        intruders = Intruders(found, near.ring[number], near.ring_angle[number])
        if len(found) or intruders.ring >= 0:
            centre = peaks.x_px[number], peaks.y_px[number]
            result.doubt[number] = fit_together(box, centre, profile, image, intruders, grains)
        result.removed[number] = sum_under_peak(fitted, mask) - before
        value, variance, covered, leak = _fit_profile(box)
        result.fitted[number], result.fitted_variance[number] = value / share, variance / share**2
        result.share[number], result.leak[number] = share * covered, leak / share
        for i in range(mask.size):  # for `background.mean`
            both = fitted[i], smooth[i]
            fitted[i] = both[0] if np.uint8(mask[i] & FOREGROUND) else both[1]


@compiled
def _unpack(
    boxes: Boxes,
    background: FloatArray,
    rings: FloatArray,
    peaks: Peaks,
    profile: Profile,
    number: int,
) -> tuple[Box, float]:
    """Return a box, and the share of its reflection that falls on its frames."""
    first, last = boxes.start[number], boxes.start[number + 1]
    frames, rows, columns = boxes.shape[number, 0], boxes.shape[number, 1], boxes.shape[number, 2]
    u, v, across = np.empty(rows * columns), np.empty(rows * columns), np.empty(rows * columns)
    a, b, c = spot_axes(peaks, number)
    for y in range(rows):
        for x in range(columns):
            i, dy = np.uint64(y * columns + x), y + 0.5 - peaks.y_px[number]
            u[i], v[i] = a * (x + 0.5 - peaks.x_px[number]) + b * dy, c * dy
            across[i] = a * c * density_at(profile.density, u[i], v[i])
    through, share = np.empty(frames), 0.0
    for z in range(frames):
        through[z] = frame_share(float(z), peaks.z[number], peaks.sigma_z[number])
        through[z] += SMALLEST_SHARE / frames
        share += through[z]
    for z in range(frames):
        through[z] /= share
    shape = frames, rows * columns
    counts, mask = boxes.counts[first:last].reshape(shape), boxes.mask[first:last].reshape(shape)
    fitted, ring = background[first:last].reshape(shape), rings[first:last].reshape(shape)
    return Box(counts, mask, fitted, ring, columns, u, v, across, through, a * c), share


@compiled
def _fit_profile(box: Box) -> tuple[float, float, float, float]:
    """Return the intensity, its variance, the profile's valid share, and the background's leak."""
    pixels = np.empty((3, box.mask.size), np.float32)
    size, covered, under, intensity = 0, 0.0, 0.0, 0.0
    for z in range(box.mask.shape[0]):
        for i in range(box.mask.shape[1]):
            if is_peak(box.mask[z, i]):
                pixels[0, size] = box.across[i] * box.through[z]
                pixels[1, size] = box.background[z, i]
                pixels[2, size] = box.counts[z, i] - box.background[z, i]
                covered, under = covered + pixels[0, size], under + pixels[1, size]
                intensity += pixels[2, size]
                size += 1
    share, level, excess = pixels[0, :size], pixels[1, :size], pixels[2, :size]
    information = leak = 0.0
    for _ in range(3):
        score, information, leak = 0.0, 1e-12, 0.0
        # Half a photon keeps an empty peak on an empty background from having no variance.
        bright = np.float32(max(intensity, 0.0) + 0.5)
        for i in range(size):
            weight = share[i] / (level[i] + bright * share[i])
            score += weight * excess[i]
            information += weight * share[i]
            leak += weight * level[i]
        intensity = score / information
    return intensity, 1 / information, max(covered, 1e-3), leak / (information * under)
