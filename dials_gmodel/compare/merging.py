"""The quality of scaled data on the ice rings and beside them, and how two sets differ in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.ice.dataset import Dataset, Measured, rank_scores, trend

GROUPS = 40  # of the jackknife, whose errors are then known to 11%
SHELL = 0.003  # 1/Å: the half-width of an ice ring
LARGEST = 8.0  # times the mean intensity, which one acentric reflection in 3,000 passes
FEWEST = 20  # reflections for a figure


class Scaled(NamedTuple):
    """Scaled observations, in the order of the scan."""

    key: IntArray  # shared by equivalents and Friedel mates
    plus: BoolArray  # which of the mates it is
    value: FloatArray
    sigma: FloatArray
    rejected: BoolArray  # as an outlier


class Unique(NamedTuple):
    """For each of a list of unique reflections, over the trend. NaN where it is not known."""

    inv_d: FloatArray
    value: FloatArray
    rank: FloatArray  # from `rank_scores`
    halves: FloatArray  # (2, reflection)
    anomalous: FloatArray  # likewise, the differences of Bijvoet mates
    level: FloatArray  # the trend itself
    deviations: FloatArray  # the numerator of R_meas, in counts
    total: FloatArray  # its denominator
    observed: FloatArray
    rejected: FloatArray

    @classmethod
    def of(cls, scaled: Scaled, merged: Dataset, keys: IntArray, beside: BoolArray) -> Unique:
        """Merge observations into the reflections `keys`, which `merged` describes.

        The trend is that of the reflections `beside` the rings.
        """
        size = keys.size
        listed = np.flatnonzero(np.isin(scaled.key, keys))
        rows = listed[np.lexsort((scaled.plus[listed], scaled.key[listed]))]
        which = np.searchsorted(keys, scaled.key[rows])
        plus = scaled.plus[rows]
        value = scaled.value[rows]
        kept = ~scaled.rejected[rows]
        second = np.arange(rows.size) % 2 == 1
        second ^= (
            np.searchsorted(which, which) % 2 == 1
        )  # so that the halves start alike in any set
        weight = kept / scaled.sigma[rows] ** 2

        def mean(chosen: BoolArray) -> FloatArray:
            sums = (np.bincount(which, weight * chosen * v, size) for v in (value, 1))
            return next(sums) / np.where((total := next(sums)) > 0, total, np.nan)

        whole = mean(kept)
        count = np.bincount(which, kept, size)
        level = _trend_of(merged, whole, beside)
        several = np.where(count > 1, 1.0, np.nan)
        spread = np.bincount(which, kept * np.abs(value - np.nan_to_num(whole)[which]), size)
        anomalous = [mean(half & plus) - mean(half & ~plus) for half in (second, ~second)]
        return cls(
            merged.inv_d,
            np.clip(whole / level, -LARGEST, LARGEST),
            _ranks(merged, whole),
            np.clip([mean(second), mean(~second)] / level, -LARGEST, LARGEST),
            np.clip(anomalous / level, -LARGEST, LARGEST),
            level,
            spread * np.sqrt(count / np.maximum(count - 1, 1)) * several,
            np.bincount(which, kept * value, size) * several,
            np.bincount(which, minlength=size) * 1.0,
            np.bincount(which, ~kept, size),
        )


def _trend_of(merged: Dataset, value: FloatArray, beside: BoolArray) -> FloatArray:
    rows = np.flatnonzero(beside & np.isfinite(value))
    rows = rows[np.argsort(merged.inv_d[rows])]
    inv_d = merged.inv_d[rows]
    plain = value[rows] / merged.epsilon[rows]
    level = trend(inv_d, plain)
    level *= np.clip(plain / level, -LARGEST, LARGEST).mean()
    return np.interp(merged.inv_d, inv_d, level) * merged.epsilon


def _ranks(merged: Dataset, value: FloatArray) -> FloatArray:
    known = np.isfinite(value)
    ranks = np.full(value.size, np.nan)
    hkl, inv_d, epsilon, centric = (
        column[known] for column in (merged.hkl, merged.inv_d, merged.epsilon, merged.centric)
    )
    data = Dataset(hkl, inv_d, Measured(value[known], value[known]), None, epsilon, centric)
    ranks[known] = (rank_scores(data) - rank_scores(data, from_the_top=True)) / 2
    return ranks


def _correlation(pair: FloatArray) -> float:
    return float(np.corrcoef(pair)[0, 1])


def _unevenness(inv_d: FloatArray, values: FloatArray) -> float:
    """Return the mean square of the means of thin shells, beyond what chance gives them."""
    shell = (inv_d / SHELL).astype(int)
    count = np.maximum(np.bincount(shell), 1)
    return float(
        ((np.bincount(shell, values) ** 2 - np.bincount(shell, values**2)) / count).sum()
        / values.size
    )


class Measure(NamedTuple):
    """A figure of some reflections."""

    needs: str  # the field of `Unique` that has to be known
    of: Callable[[Unique, IntArray], float]


MEASURES = {
    "cc_half": Measure("halves", lambda u, r: _correlation(u.halves[:, r])),
    "r_meas": Measure("total", lambda u, r: u.deviations[r].sum() / u.total[r].sum()),
    "cc_anomalous": Measure("anomalous", lambda u, r: _correlation(u.anomalous[:, r])),
    "mean_over_trend": Measure("value", lambda u, r: u.value[r].mean()),
    "outliers": Measure("value", lambda u, r: u.rejected[r].sum() / u.observed[r].sum()),
    "noise": Measure("halves", lambda u, r: np.abs(np.diff(u.halves[:, r], axis=0)).mean() / 2),
    "unevenness": Measure("rank", lambda u, r: _unevenness(u.inv_d[r], u.rank[r])),
}


class Figure(NamedTuple):
    """One measure of each way of processing, on the reflections that they share."""

    values: dict[str, float]
    difference: float  # gmodel less stock
    uncertainty: float
    reflections: int


def figure(of: Callable[[str, IntArray], float], ways: list[str], rows: IntArray) -> Figure | None:
    """Measure some ways on these rows, and find the uncertainty by leaving out groups of them."""
    if rows.size < FEWEST:
        return None
    group = np.random.default_rng(0).permutation(rows.size) % (groups := min(GROUPS, rows.size))
    parts = (rows[group != k] for k in range(groups))
    trials = [of("gmodel", part) - of("stock", part) for part in parts]
    values = {way: float(of(way, rows)) for way in ways}
    uncertainty = float(np.std(trials) * np.sqrt(groups - 1))
    if not np.isfinite([*values.values(), uncertainty]).all():
        return None
    return Figure(values, values["gmodel"] - values["stock"], uncertainty, rows.size)


def compared(sets: dict[str, Unique], chosen: BoolArray, name: str) -> Figure | None:
    """Return one of the `MEASURES`, on those of the chosen reflections that all the sets know."""
    needs, of = MEASURES[name]
    known = np.isfinite(np.vstack([getattr(unique, needs) for unique in sets.values()]))
    rows = np.flatnonzero(chosen & known.all(axis=0))
    return figure(lambda way, part: of(sets[way], part), list(sets), rows)
