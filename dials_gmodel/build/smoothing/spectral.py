"""Smoothing over scan and azimuth, with the bandwidth taken from the data."""

import numpy as np
from scipy import fft, ndimage

from dials_gmodel.arrays import FloatArray

# All of these were set on the simulated sweeps of benchmarks/backgrounds.py.
ROUNDS, SOLVER_STEPS = 3, 12  # each round recovers power that gaps hid from the one before
PATCHES = ((1, 7), (3, 5), (7, 17))  # of frequencies, searched for weak, spread-out power
PATCH_SIGMAS = 4.0
# The power that one frequency needs. It grows with the frequency, since there are more high ones.
LEAST_POWER, POWER_PER_LOG = 3.5, 1.2
POWER_CAP = 6.0  # keeps one strong frequency from lifting a whole patch


def smooth_fields(score: FloatArray, information: FloatArray) -> FloatArray:
    """Return fields (mode, time, sector) from their scores, and the information between modes.

    Each field is taken to be Gaussian, with a power spectrum that is read off the data and set to
    zero where it is not significant. The result is the posterior mean: a Wiener filter that allows
    for the gaps. Weak data give a flat field and strong data a detailed one.
    """
    # In these units the noise of each coefficient has a variance of 1.
    unit = np.sqrt(np.einsum("mmts->m", information) / score[0].size + 1e-12).astype(np.float32)
    weight = information / np.outer(unit, unit)[..., None, None]
    score, fields = score / unit[:, None, None], np.zeros_like(score)
    for _ in range(ROUNDS):
        power = _signal_power(_spectrum(fields + score - _times(weight, fields)))
        used = power.any(axis=(1, 2))
        fields[~used] = 0
        if not used.any():
            break
        fields[used] = _posterior_mean(
            score[used], weight[used][:, used], power[used], fields[used]
        )
    return fields / unit[:, None, None]


def _spectrum(fields: FloatArray) -> FloatArray:
    """Take cosines over time, and waves around the ring."""
    return fft.rfft(
        fft.dct(fields, norm="ortho", axis=1) if fields.shape[1] > 1 else fields, norm="ortho"
    )


def _fields(spectrum: FloatArray) -> FloatArray:
    fields = fft.irfft(spectrum, norm="ortho")
    return fft.idct(fields, norm="ortho", axis=1) if fields.shape[1] > 1 else fields


def _times(weight: FloatArray, fields: FloatArray) -> FloatArray:
    return np.einsum("mnts,nts->mts", weight, fields)


def _signal_power(spectrum: FloatArray) -> FloatArray:
    """Return the power of each coefficient, beyond its noise; zero where not significant."""
    observed, (times, waves) = np.abs(spectrum) ** 2, spectrum.shape[1:]
    frequency = np.outer(np.arange(times) + 1, np.arange(waves) + 1)
    power = (observed - 1) * (observed > LEAST_POWER + POWER_PER_LOG * np.log(frequency))
    capped = np.minimum(observed, POWER_CAP) - 1
    for tall, wide in np.minimum(PATCHES, (times, waves)):
        excess = ndimage.uniform_filter(capped, (1, tall, wide))
        power = np.maximum(power, excess * (excess > PATCH_SIGMAS / np.sqrt(tall * wide)))
    return power


def _posterior_mean(
    score: FloatArray, weight: FloatArray, power: FloatArray, start: FloatArray
) -> FloatArray:
    """Solve (weight + 1/power) fields = score by preconditioned conjugate gradients."""
    wiener, precision = power / (1 + power), 1 / np.maximum(power, 1e-6)
    mirrored = np.array(
        [1, *[2] * (power.shape[2] - 2), 1], "f4"
    )  # a real field's waves come in pairs

    def product(a: FloatArray, b: FloatArray) -> float:
        return float(np.vdot(a, mirrored * b).real)

    def weighed(spectrum: FloatArray) -> FloatArray:
        return _spectrum(_times(weight, _fields(spectrum))) + precision * spectrum

    solution = _spectrum(start) * (power > 0)
    residual, direction, previous = _spectrum(score) - weighed(solution), 0 * solution, 1.0
    for _ in range(SOLVER_STEPS):
        if (size := product(residual, wiener * residual)) < 0.5:  # under one unit of χ² to gain
            break
        direction, previous = wiener * residual + size / previous * direction, size
        image = weighed(direction)
        step = size / product(direction, image)
        solution, residual = solution + step * direction, residual - step * image
    return _fields(solution)
