"""Audit a finished table: is what the user is given sound? docs/verdict.md lists the tests."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, nearest, unbroken_runs
from dials_gmodel.fit.exposure import BLANK, FLICKER, usual_flux
from dials_gmodel.fit.wilson import Wilson, grouped
from dials_gmodel.ice.against_flanks import FLANKS, Excess, chance_of_gathering
from dials_gmodel.ice_rings import NEAR_THE_CREST
from dials_gmodel.io.images.exclusion import exclusion_line
from dials_gmodel.log import logger

PROOF = 5.0  # standard errors; a long sweep makes thousands of tests
STRONG_SIGMAS = 8.0  # of a sum; weaker spots have a noisy ratio and centroid
FEWEST = 12  # reflections that are judged together
RING_BIAS = 0.3  # of the mean intensity and the noise together; real Wilson plots ripple by less
FIT_BIAS = 0.1  # of the sums
SHIFT_PIXELS, SHIFT_FRAMES = 1.0, 0.5  # the sums make up for smaller ones
USUAL_GROUPS = 15  # of frames; a change slower than that is followed by the profiles
MOST_NAMED = 12  # ranges of images in a sentence
COMPARE = "Run dials_gmodel.compare, and use gmodel.plain=True if stock is better."


NOTE = "note"  # the kind of a `Problem` that was dealt with, and is no reason for a warning


class Problem(NamedTuple):
    """One reason for a warning."""

    kind: str
    cause: str
    advice: str
    images: tuple[int, ...] = ()
    rings: tuple[float, ...] = ()  # Å

    def warn(self) -> None:
        """Log it, where there is no verdict to hold it."""
        logger.warning("Warning: %s %s\n", self.cause, self.advice)

    @classmethod
    def on_images(cls, kind: str, what: str, images: IntArray, advice: str) -> Problem:
        """Name the images after `what`."""
        runs = unbroken_runs(images)
        names = [f"{run[0]}" if run.size == 1 else f"{run[0]}-{run[-1]}" for run in runs]
        listed = ", ".join(names[:MOST_NAMED]) + " and more" * (len(names) > MOST_NAMED)
        return cls(kind, f"{what}: {listed}.", advice, tuple(images.tolist()))

    @classmethod
    def on_rings(cls, kind: str, what: str, inv_d: FloatArray, advice: str) -> Problem:
        """Name the spacings after `what`."""
        listed = ", ".join(f"{1 / x:.2f}" for x in inv_d)
        return cls(kind, f"{what} at {listed} Å.", advice, rings=tuple((1 / inv_d).tolist()))


class Observations(NamedTuple):
    """The integrated reflections that scaling would take, in counts."""

    inv_d: FloatArray
    image: FloatArray  # the number of that on which it was predicted
    value: FloatArray  # whole, and fitted if there is a fit
    variance: FloatArray
    lorentz: FloatArray  # the counts that it has for a unit of intensity
    summed: FloatArray  # whole; NaN if it was not summed, or is a partial
    summed_variance: FloatArray
    removed: FloatArray
    offset: FloatArray  # (3, reflection): its centroid less the prediction, in pixels and frames
    frames: FloatArray  # of its shoebox


def ring_problems(seen: Observations, rings: Sequence[float]) -> Iterator[Problem]:
    """Compare the intensities on each ring, given as 1/d, with those beside it."""
    crests = np.sort(rings)
    crests = crests[np.diff(crests, prepend=0) > NEAR_THE_CREST]
    ring, away = nearest(seen.inv_d, crests)
    on = away < NEAR_THE_CREST
    off = away > FLANKS[0]
    if off.sum() < 10 * FEWEST:
        return
    value = seen.value / seen.lorentz
    variance = seen.variance / seen.lorentz**2
    # A shell's mean is learned in units of the sweep's noise, as though those were photons.
    unit = np.sqrt(np.median(variance))
    usual = np.ones(on.size)
    wilson = Wilson.learn(seen.inv_d[off], value[off] / unit, variance[off] / unit**2, usual[off])
    mean, ceiling = (unit * at(seen.inv_d, usual) for at in (wilson.mean, wilson.ceiling))
    too_strong = value - 4 * np.sqrt(variance) > ceiling
    size = np.hypot(mean, np.sqrt(variance))
    # Equivalents share a resolution and an intensity, so they count as one, as Wilson's law has it.
    inv_d, first, mates = np.unique(seen.inv_d.round(5), return_index=True, return_inverse=True)
    relative = np.bincount(mates, ((value - mean) / size).clip(-10, 10)) / np.bincount(mates)
    excess = Excess.of(inv_d, relative, crests, least_variance=1)
    for sign, word in ((1, "high"), (-1, "low")):
        all_are = (
            sign * (every := excess.together()).size > RING_BIAS and sign * every.sigmas > PROOF
        )
        if (
            bad := (sign * excess.size > RING_BIAS)
            & (sign * excess.sigmas > (1 if all_are else PROOF))
        ).any():
            what = f"Intensities are too {word} on the rings"
            yield Problem.on_rings(f"rings_too_{word}", what, crests[bad], COMPARE)
    judged = (on | off)[first]
    if chance_of_gathering(
        np.bincount(mates, too_strong)[judged] > 0, on[first][judged]
    ) < special.ndtr(-PROOF):
        what = f"{np.sum(on & too_strong)} observations are far too strong, as spots of ice are,"
        advice = "Check the outliers of dials.scale, and run dials.ice_report on its output."
        yield Problem.on_rings("ice_spots", what, crests[np.unique(ring[on & too_strong])], advice)


def sweep_problems(seen: Observations) -> Iterator[Problem]:
    """Check the fits, the centroids and the removal, by shell and by frame."""
    sigma = np.sqrt(seen.summed_variance)
    strong = (seen.summed > STRONG_SIGMAS * sigma) & (seen.removed < sigma)
    ratio = seen.value[strong] / seen.summed[strong] - 1
    if ratio.size >= FEWEST:
        order = np.argsort(seen.inv_d[strong])
        shells = np.array_split(order, min(ratio.size // FEWEST, 8))
        bias, error = _medians(ratio, shells)
        if (bad := np.abs(bias) > np.maximum(FIT_BIAS, PROOF * error)).any():
            middles = np.array([np.median(seen.inv_d[strong][rows]) for rows in shells])
            yield Problem.on_rings(
                "fit", "Fitted and summed intensities differ", middles[bad], COMPARE
            )

    odd, images = [], seen.image[strong]
    if len(groups := grouped(images, FEWEST)) >= 3:
        lasting = max(SHIFT_FRAMES, float(np.median(seen.frames[strong])) / 6)
        limits = SHIFT_PIXELS, SHIFT_PIXELS, lasting, FIT_BIAS
        for values, limit in zip((*seen.offset[:, strong], ratio), limits, strict=True):
            median, error = _medians(values, groups)
            change = np.abs(median - _usual(median))  # a crystal that wanders does so all along
            odd.append(change > np.maximum(limit, PROOF * np.maximum(error, np.median(change))))
        displaced = np.any(odd[:3], axis=0)
        advice = "Leave them out with exclude_images, or check the goniometer and the mount."
        for kind, what, bad in (
            ("displaced", "Spots are displaced on image(s)", displaced),
            ("fit", "Fitted and summed intensities differ on image(s)", odd[3] & ~displaced),
        ):
            if bad.any():
                yield Problem.on_images(kind, what, _images(images, groups, bad), advice)

    if len(groups := grouped(seen.image, 10 * FEWEST)) >= 3:
        lost = seen.removed > np.maximum(seen.summed, 2 * sigma)
        count, fraction = np.transpose([(rows.size, lost[rows].mean()) for rows in groups])
        usual = _usual(fraction) + 1 / count
        if (bad := fraction > 2 * usual + PROOF * np.sqrt(usual / count)).any():
            what = "Far more than usual was removed from under the peaks on image(s)"
            advice = "Those sigmas are wide. Look at the images for a burst of ice or a jolt."
            yield Problem.on_images("removed", what, _images(seen.image, groups, bad), advice)


def _medians(values: FloatArray, groups: Sequence[IntArray]) -> FloatArray:
    """Return each group's median and its standard error, from the scatter in all."""
    medians = np.array([np.median(values[rows]) for rows in groups])
    away = np.concatenate([values[rows] - m for rows, m in zip(groups, medians, strict=True)])
    scatter = np.quantile(np.abs(away), 0.68)
    return np.array([medians, 1.25 * scatter / np.sqrt([rows.size for rows in groups])])


def _usual(values: FloatArray) -> FloatArray:
    return ndimage.median_filter(values, min(USUAL_GROUPS, values.size | 1), mode="mirror")


def _images(image: FloatArray, groups: Sequence[IntArray], chosen: BoolArray) -> IntArray:
    return np.unique(np.concatenate([image[groups[k]] for k in np.flatnonzero(chosen)])).astype(int)


UNUSUAL = 1 + 3 * FLICKER  # a factor on the flux, from which a frame is named


def flux_problems(flux: FloatArray, first_image: int, experiment: int = 0) -> list[Problem]:
    """Judge the frames of a sweep, given the level of each one's background."""
    if flux.size < 3:
        return []
    usual = usual_flux(flux)
    fraction, problems = flux / usual, []
    kinds = {
        "Blank": fraction <= BLANK,
        "Dim": (fraction > BLANK) & (fraction < 1 / UNUSUAL),
        "Bright": fraction > UNUSUAL,
    }
    line = exclusion_line(
        np.flatnonzero(np.any([*kinds.values()], axis=0)), first_image, experiment
    )
    advice = f"Reflections on them have wider sigmas. To leave them out, add: {line}"
    for kind, frames in kinds.items():
        if (images := np.flatnonzero(frames) + first_image).size:
            level = (
                "" if kind == "Blank" else f", at {np.median(fraction[frames]):.0%} of the usual"
            )
            problems.append(
                Problem.on_images(kind.lower(), f"{kind} image(s){level}", images, advice)
            )
    return problems
