"""The transform of a field: cosines over time, and Hartley's around the ring.

Compiled loops cannot call scipy's, and thousands of small calls from Python hold the GIL.
Hartley's transform is the real part of Fourier's less the imaginary part, and its own inverse.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

from dials_gmodel.runtime.arrays import FloatArray, IntArray
from dials_gmodel.runtime.compiled import compiled, compiled_lean
from dials_gmodel.runtime.loops import add_times, fill


class Transform(NamedTuple):
    """The tables for one shape of field. The sectors are an odd number of runs of 2ⁿ."""

    forward: FloatArray  # (time, time): the cosines
    back: FloatArray
    spread: FloatArray  # (run, real or imaginary, sector): the step that makes the runs
    twiddles: FloatArray  # (halving, real or imaginary, half a run)
    place: IntArray  # where each frequency then lies


@functools.lru_cache(maxsize=64)
def transform_for(times: int, sectors: int) -> Transform:
    """Return the tables for orthonormal transforms."""
    length = sectors & -sectors
    runs, halvings = sectors // length, np.arange(length.bit_length() - 1)[:, None]
    cosines = fft.dct(np.eye(times), norm="ortho", axis=0)
    spread = _turns(np.outer(np.arange(runs), np.arange(sectors)) / sectors) / (2 * sectors**0.5)
    twiddles = _turns((np.arange(length // 2) >> halvings << halvings) / length)
    within, run = np.divmod(np.arange(sectors + 1) % sectors, runs)
    reverse = ((within >> halvings & 1) << halvings[::-1]).sum(axis=0)
    tables = (np.ascontiguousarray(a, np.float32) for a in (cosines, cosines.T, spread, twiddles))
    return Transform._make((*tables, (run * length + reverse).astype(np.uint32)))


def _turns(share: FloatArray) -> FloatArray:
    return np.stack([np.cos(2 * np.pi * share), -np.sin(2 * np.pi * share)], axis=1)


@compiled
def transformed(field: FloatArray, tables: Transform, cosines: FloatArray) -> FloatArray:
    """Transform a float32 (time, sector) array, with the cosines `forward` or `back`."""
    times, sectors = field.shape
    mixed = np.zeros((times + times % 2, sectors), np.float32)
    for t in range(times):
        _mix_rows(field, cosines[t], mixed[t])
    work = np.empty((2, 2, sectors), np.float32)
    for t in range(0, times, 2):  # two real rows make one complex row
        _two_rows(mixed[t], mixed[t + 1], tables, work)
    return mixed[:times]


@compiled_lean
def _mix_rows(field: FloatArray, shares: FloatArray, out: FloatArray) -> None:
    for k in range(shares.size // 4):
        a, b, c, d = shares[4 * k], shares[4 * k + 1], shares[4 * k + 2], shares[4 * k + 3]
        for i in range(out.size):
            pair = a * field[4 * k, i] + b * field[4 * k + 1, i]
            out[i] += pair + c * field[4 * k + 2, i] + d * field[4 * k + 3, i]
    for k in range(shares.size // 4 * 4, shares.size):
        add_times(out, shares[k], field[k])


@compiled_lean
def _two_rows(one: FloatArray, other: FloatArray, tables: Transform, work: FloatArray) -> None:
    """Transform in place, by Pease's FFT, whose steps are all alike and so vectorise."""
    _, _, spread, twiddles, place = tables
    runs, halvings = len(spread), len(twiddles)
    length = np.uint64(one.size // runs)
    re, im, next_re, next_im = work[0, 0], work[0, 1], work[1, 0], work[1, 1]
    fill(re, 0)
    fill(im, 0)
    for run in range(runs):
        for source in range(runs):
            to, start = np.uint64(run) * length, np.uint64(source) * length
            for j in range(length):
                a, b = one[start + j], other[start + j]
                cos, sin = spread[run, 0, start + j], spread[run, 1, start + j]
                re[to + j] += a * cos - b * sin
                im[to + j] += a * sin + b * cos
    for step in range(halvings):
        for run in range(runs):
            start = np.uint64(run) * length
            _halve(re[start:], im[start:], twiddles[step], next_re[start:], next_im[start:])
        re, im, next_re, next_im = next_re, next_im, re, im
    for k in range(one.size):
        here, mirror = place[k], place[np.uint64(one.size - k)]
        one[k] = re[here] + re[mirror] - im[here] + im[mirror]
        other[k] = im[here] + im[mirror] + re[here] - re[mirror]


@compiled_lean
def _halve(
    re: FloatArray, im: FloatArray, twiddles: FloatArray, next_re: FloatArray, next_im: FloatArray
) -> None:
    half = np.uint64(twiddles.shape[1])
    for j in range(twiddles.shape[1]):
        a, b, c, d = re[j], re[half + np.uint64(j)], im[j], im[half + np.uint64(j)]
        cos, sin = twiddles[0, j], twiddles[1, j]
        next_re[2 * j], next_re[2 * j + 1] = a + b, (a - b) * cos - (c - d) * sin
        next_im[2 * j], next_im[2 * j + 1] = c + d, (a - b) * sin + (c - d) * cos
