"""How far the local background strays from the model, learned from the data.

The factor on each of the model's two parts, diffuse and rings, has a prior that is a
mixture of normal distributions about 1. The mixture has heavy tails where the data do, so
a large, significant departure is followed while noise is not.
"""

from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.compiled import compiled, compiled_lean

WIDTHS = np.array([0.001, 0.005, 0.01, 0.02, 0.04, 0.08, 0.2, 0.6])
COMPONENTS = len(WIDTHS)
NARROW_BOXES = 20  # the weight of the guess that the model needs no scale


class Evidence(NamedTuple):
    """What one box says about the factors on the diffuse part (d) and on the rings (r).

    Their log-likelihood is, up to a constant, score·δ - δ·information·δ / 2, where δ is
    their departure from 1. A table of evidence has these columns.
    """

    score_d: float
    score_r: float
    info_dd: float
    info_dr: float
    info_rr: float


def vague_prior() -> FloatArray:
    """Return the prior for a model of unknown quality, which leaves the scale free."""
    prior = np.zeros((2, COMPONENTS))
    prior[:, -1] = 1
    return prior


def learn_prior(evidence: FloatArray) -> FloatArray:
    """Return the mixture weights, shape (2, COMPONENTS), that best explain `evidence`.

    They are found by expectation-maximisation. Each component keeps a fraction of one
    imaginary box, so that none is ever ruled out; and the narrowest starts with several,
    so that data too weak to tell leave the model as it is.
    """
    if len(evidence) == 0:
        return vague_prior()
    likelihood = _likelihoods(evidence)
    prior = np.full((2, COMPONENTS), 1 / COMPONENTS)
    imaginary = np.full(COMPONENTS, 1 / COMPONENTS)
    imaginary[0] += NARROW_BOXES
    for _ in range(300):
        joint = np.outer(prior[0], prior[1])
        fraction = joint * ((1 / (likelihood @ joint.ravel())) @ likelihood).reshape(joint.shape)
        prior = np.stack([fraction.sum(axis=1), fraction.sum(axis=0)]) + imaginary
        prior /= prior.sum(axis=1, keepdims=True)
    return prior


@compiled
def _likelihoods(evidence: FloatArray) -> FloatArray:
    result = np.empty((evidence.shape[0], COMPONENTS * COMPONENTS))
    for box in range(len(evidence)):
        _relative_likelihoods(evidence[box], result[box])
    return result


@compiled_lean
def _component(row: FloatArray, index: int) -> tuple[float, float, float, float, float, float]:
    """Return the log evidence, posterior means and posterior covariance of one component."""
    score_d, score_r, dd, dr, rr = row
    width_d = WIDTHS[index // COMPONENTS]
    width_r = WIDTHS[index % COMPONENTS]
    dd = dd + 1 / width_d**2
    rr = rr + 1 / width_r**2
    determinant = dd * rr - dr * dr
    shift_d = (rr * score_d - dr * score_r) / determinant
    shift_r = (dd * score_r - dr * score_d) / determinant
    gain = shift_d * score_d + shift_r * score_r
    log_evidence = 0.5 * (gain - np.log(determinant * (width_d * width_r) ** 2))
    return log_evidence, shift_d, shift_r, rr / determinant, -dr / determinant, dd / determinant


@compiled_lean
def _relative_likelihoods(row: FloatArray, out: FloatArray) -> None:
    best = -np.inf
    for index in range(out.size):
        out[index] = _component(row, index)[0]
        best = max(best, out[index])
    for index in range(out.size):
        out[index] = np.exp(max(out[index] - best, -500.0))


@compiled
def posterior(
    row: FloatArray, prior: FloatArray, peak_diffuse: float, peak_rings: float
) -> tuple[float, float, float]:
    """Return the two factors, and the variance of the background that they give a peak."""
    likelihood = np.empty(COMPONENTS * COMPONENTS)
    _relative_likelihoods(row, likelihood)
    total = mean_d = mean_r = square = 0.0
    for index in range(likelihood.size):
        weight = likelihood[index] * prior[0, index // COMPONENTS] * prior[1, index % COMPONENTS]
        _, shift_d, shift_r, dd, dr, rr = _component(row, index)
        variance = dd * peak_diffuse**2 + 2 * dr * peak_diffuse * peak_rings + rr * peak_rings**2
        total += weight
        mean_d += weight * shift_d
        mean_r += weight * shift_r
        square += weight * (variance + (shift_d * peak_diffuse + shift_r * peak_rings) ** 2)
    mean_d = mean_d / total
    mean_r = mean_r / total
    variance = square / total - (mean_d * peak_diffuse + mean_r * peak_rings) ** 2
    return 1 + mean_d, 1 + mean_r, max(variance, 0.0)
