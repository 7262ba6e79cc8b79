"""From the fits of all a sweep's shoeboxes to its fitted intensities and their sigmas.

Summation assumes no shape, so it is the check on the fit. Over the sweep, the sums show how far the
profile is biased, and how far single spots stray from it. docs/method.md has the equations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dials_gmodel.arrays import BoolArray, FloatArray

# No removal is certain: a sigma is at least this share of it. So a real spot that was taken for
# something else is within 3σ of the truth, and its equivalents overrule it.
LEAST_SIGMA = 1 / 3
USUAL_BIAS = 0.2  # of the profile; lower trusts it over few sums, higher follows their noise
USUAL_MISFIT = (0.01, 0.1)  # of a spot, weighted as a sum and as a weak one, until sums say more
MOST_COMPARED = 20_000  # more only cost time
CLIP = 3.5  # sigmas; lower forgets odd spots, higher lets stray ones spoil the rest
# A spot may be displaced, with this chance, and then the fit is out by about this share. However
# far the two differ, the sum may hold a stray spot instead, so it is at most this likely right.
DISPLACED, DISPLACED_MISFIT, SUM_IS_RIGHT = 0.02, 0.4, 0.7
# A variance is that of the shell's mean intensity, where that is under this many sigmas. Lower lets
# a sigma follow its own noise, which biases weighted means; higher overstates the weakest.
WEAK_SHELL = 2.5
# A removal has left no information where a variance is this many times that of its shell's
# intensities and of counting together. Lower costs completeness; higher misleads dials.symmetry,
# which averages the variances.
NO_INFORMATION = 9.0


class ProfileFits(NamedTuple):
    """For each reflection, in the photons that lie on its valid foreground."""

    fitted: FloatArray
    variance: FloatArray  # NaN if there is no fit
    plain_variance: FloatArray  # that it would have with nothing else under the peak
    summed: FloatArray
    summed_variance: FloatArray
    share: FloatArray  # of the whole reflection
    gain: FloatArray
    weighting: FloatArray  # this and the next two are as in `PeakFits`
    correlation: FloatArray
    on_grains: FloatArray  # 1 or 0. There the sum is a product of the fit, and no check on it.
    taken: FloatArray  # from under the peak: the more of the net removal and of the intruders

    def least_variance(self, value: FloatArray) -> FloatArray:
        """Return the variance that each intensity has at least, for what was taken from it."""
        # On grains, what the sum keeps of a misshapen peak is taken from the fit.
        beyond = np.maximum(self.summed - value, 0) * self.on_grains
        return (LEAST_SIGMA * (self.taken + beyond)) ** 2


class Intensities(NamedTuple):
    """Of whole reflections, in the detector's units."""

    value: FloatArray
    variance: FloatArray
    uninformative: BoolArray
    correlation: FloatArray  # of the counts with the fit
    fraction: FloatArray  # of the reflection that the fit saw


class SumCheck(NamedTuple):
    """How the fits of a run's own spots compare with their sums."""

    bias: tuple[float, ...] = (0, 0, 0)
    spread: tuple[float, ...] = (1, *np.square(USUAL_MISFIT))
    inv_d: float = 0.3

    @classmethod
    def learn(cls, fits: ProfileFits, inv_d: FloatArray, mean: FloatArray) -> SumCheck:
        """Learn from fits that lie clear of grains."""
        terms = _terms(fits, inv_d / inv_d.mean())
        bias, spread = _against_sums(fits, mean * fits.share, _noise(fits), terms)
        return cls(tuple(bias), tuple(spread), inv_d.mean())


def _terms(fits: ProfileFits, inv_d: FloatArray) -> FloatArray:
    uneven = np.sqrt(np.maximum(fits.weighting - 1, 0))  # how much a fit depends on the profile
    return np.array([np.ones(inv_d.size), uneven, uneven * (inv_d - 1)])


def _noise(fits: ProfileFits) -> FloatArray:
    noise = fits.summed_variance - np.abs(fits.summed) + fits.fitted.clip(0) - fits.variance
    return np.maximum(noise, 0.05 * fits.variance)


def final_intensities(
    fits: ProfileFits, check: SumCheck, inv_d: FloatArray, mean: FloatArray
) -> Intensities:
    """Correct fits by their sums, given the mean photons of reflections like them."""
    clear, noise, terms = fits.on_grains == 0, _noise(fits), _terms(fits, inv_d / check.inv_d)
    bias, spread, known_mean = np.array(check.bias), np.array(check.spread), np.isfinite(mean)
    mean = np.nan_to_num(mean) * fits.share
    factor = np.clip(1 + bias @ terms, 1 / 2, 2)
    fitted, noise = factor * fits.fitted, spread[0] * noise
    gap = (fits.summed - fitted) * clear
    square = np.maximum((fitted + gap / 2) ** 2 - fits.variance, 0) * (fitted + gap / 2 > 0)
    misfit = square * (spread[1:] @ terms[:2] ** 2)
    usual = misfit + noise
    odd = usual + (DISPLACED_MISFIT * np.maximum(fits.summed, fitted).clip(0)) ** 2 * clear
    log_odds = np.log(DISPLACED) + (gap**2 * (1 / usual - 1 / odd) - np.log(odd / usual)) / 2
    chance = SUM_IS_RIGHT * special.expit(log_odds)
    towards_sum, further = misfit / usual, noise / usual - noise / odd
    value = fitted + (towards_sum + chance * further) * gap
    more = (towards_sum + chance * further) * noise + chance * (1 - chance) * (further * gap) ** 2

    own = fits.weighting * np.maximum(fits.fitted, 0)
    rest = np.maximum(fits.variance - own, 0.05 * fits.variance)
    weak = known_mean / (1 + (mean**2 / (WEAK_SHELL**2 * (rest + WEAK_SHELL**2))) ** 2)
    likely = np.maximum(own + weak * (fits.weighting * mean - own), own - 3 * fits.variance**0.5)
    least = fits.least_variance(value)
    variance = np.maximum(factor**2 * (rest + likely) + more, least)
    usual = mean**2 + np.maximum(fits.plain_variance - own, 0) + mean
    unknown = known_mean & (variance > NO_INFORMATION * usual) & (value**2 < CLIP**2 * variance)
    unknown &= least + fits.variance - fits.plain_variance > variance / 2
    units = fits.gain / fits.share
    return Intensities(value * units, variance * units**2, unknown, fits.correlation, fits.share)


def _against_sums(
    fits: ProfileFits, mean: FloatArray, noise: FloatArray, terms: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the fits' relative bias for each of the `terms`, and the parts of their scatter.

    Those are the factors on `noise`, and on the squares of the intensity times the first two terms.
    """
    usual = np.array([1, *np.square(USUAL_MISFIT)])
    bias, spread, fitted, summed = np.zeros(len(terms)), usual, fits.fitted, fits.summed
    size = np.maximum(fitted, 0)
    for _ in range(8):
        gap: FloatArray = summed - fitted * (1 + bias @ terms)
        parts = np.array([noise, *(size * terms[:2]) ** 2])
        variance = spread @ parts
        gap = np.clip(gap, -CLIP * variance**0.5, CLIP * variance**0.5)
        # The noise of a weak reflection would draw the bias after it, so it counts as its shell.
        slopes = (
            np.where(size > CLIP * fits.variance**0.5, size, np.minimum(mean, noise**0.5)) * terms
        )
        normal = slopes / variance @ slopes.T + np.eye(len(terms)) / USUAL_BIAS**2
        bias += np.linalg.solve(normal, slopes / variance @ gap - bias / USUAL_BIAS**2)
        rows = np.vstack([(parts / variance).T, np.diag(1 / usual)])
        spread = optimize.nnls(rows, np.append(gap**2 / variance, np.ones(3)))[0]
        spread[0] = max(spread[0], 1.0)
    return bias, spread
