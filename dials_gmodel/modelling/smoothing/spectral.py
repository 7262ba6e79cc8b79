"""Smoothing over scan and azimuth, with the bandwidth taken from the data."""

from __future__ import annotations

import functools

import numpy as np
from scipy import fft, ndimage

from dials_gmodel.arrays import FloatArray

ROUNDS = 3  # more recover the power hidden by gaps, and each costs a solve
SOLVER_STEPS = 12  # fewer leave wide gaps too flat; more cost time
PATCHES = ((1, 7), (3, 5), (7, 17))  # of frequencies, searched for weak, spread-out power
PATCH_SIGMAS = 4.0  # lower, and noise enters the field; higher, and fine texture is lost
POWER_CAP = 6.0  # keeps one strong frequency from lifting a whole patch


@functools.lru_cache(maxsize=16)
def _cosine_matrix(size: int) -> FloatArray:
    return np.asarray(fft.dct(np.eye(size), norm="ortho", axis=0), np.float32)


def _forward(field: FloatArray) -> FloatArray:
    return np.asarray(fft.rfft(_cosine_matrix(len(field)) @ field, norm="ortho"))


def _backward(spectrum: FloatArray) -> FloatArray:
    return np.asarray(_cosine_matrix(len(spectrum)).T @ fft.irfft(spectrum, norm="ortho"))


def smooth_field(
    score: FloatArray, information: FloatArray, start: FloatArray | None = None
) -> FloatArray:
    """Estimate a field over (time, an even number of sectors) from noisy, patchy samples.

    A sample is `score / information`, with variance `1 / information`; it may be missing.
    The field is taken to be Gaussian, with a power spectrum that is read off the data and
    set to zero where it is not significant. The result is the posterior mean: a Wiener
    filter that allows for the gaps. Weak data give a flat field and strong data a detailed one.
    """
    typical = float(information.mean())
    if not typical > 1e-12:
        return np.zeros(score.shape, np.float32)
    # In these units the noise in each Fourier coefficient has unit variance.
    weight = (information / typical).astype(np.float32)
    target = (score / typical**0.5).astype(np.float32)
    field = np.zeros_like(target) if start is None else (start * typical**0.5).astype(np.float32)
    for _ in range(ROUNDS if start is None else 1):
        power = _signal_power(_forward(field + target - weight * field))
        if not power.any():
            return np.zeros_like(target)
        field = _posterior_mean(target, weight, power, field)
    return np.asarray(field / typical**0.5)


@functools.lru_cache(maxsize=64)
def _lone_threshold(shape: tuple[int, ...]) -> FloatArray:
    """Ask more of a high frequency than of a low one, since there are more of them."""
    rank = np.outer(np.arange(1, shape[0] + 1), np.arange(1, shape[1] + 1))
    return np.asarray(3.5 + 1.2 * np.log(rank), np.float32)


def _signal_power(spectrum: FloatArray) -> FloatArray:
    observed = spectrum.real**2 + spectrum.imag**2
    power = np.where(observed > _lone_threshold(observed.shape), observed - 1, 0)
    capped = np.minimum(observed, POWER_CAP)
    for times, sectors in PATCHES:
        patch = min(times, len(observed)), min(sectors, observed.shape[1])
        excess = ndimage.uniform_filter(capped, patch) - 1
        significant = excess > PATCH_SIGMAS / (patch[0] * patch[1]) ** 0.5
        power = np.maximum(power, excess * significant)
    return np.asarray(power, np.float32)


def _posterior_mean(
    target: FloatArray, weight: FloatArray, power: FloatArray, start: FloatArray
) -> FloatArray:
    """Solve (weight + 1/power) field = target by preconditioned conjugate gradients."""
    allowed = (power > 0).astype(np.float32)
    stiffness = allowed / np.maximum(power, 1e-6)
    wiener = power / (1 + power)
    copies = np.full(power.shape[1], 2, np.float32)  # each stands for its conjugate as well
    copies[[0, -1]] = 1

    def apply(spectrum: FloatArray) -> FloatArray:
        return np.asarray(_forward(weight * _backward(spectrum)) + stiffness * spectrum)

    def dot(a: FloatArray, b: FloatArray) -> float:
        return float(np.vdot(a, b * copies).real)

    solution = _forward(start) * allowed
    residual = _forward(target) - apply(solution)
    direction = wiener * residual
    size = dot(residual, direction)
    for _ in range(SOLVER_STEPS):
        if size < 0.5:  # less than one unit of χ² left to gain
            break
        image = apply(direction)
        step = size / dot(direction, image)
        solution += step * direction
        residual -= step * image
        preconditioned = wiener * residual
        previous, size = size, dot(residual, preconditioned)
        direction = preconditioned + (size / previous) * direction
    return _backward(solution)
