"""Score what a user takes away, the merged data of dials.scale, against the truth."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
from dials.array_family import flex

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, nearest, rows_of
from dials_gmodel.io.columns import column, flagged, intensities
from dials_gmodel.io.dials_types import Table
from dials_gmodel.io.inputs import read_reflections
from dials_gmodel.io.merged.symmetry import inv_d_of
from dials_gmodel.simulate.bragg import signed_keys, true_intensities, unique_keys
from dials_gmodel.simulate.commands import run_dials
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.scatter import RINGS
from validation.agreement import in_common, summed

RING_SHELL, OFF_THE_RINGS = 0.004, 0.012  # 1/Å from the nearest
OUTER_RINGS = 1 / 2.3
STRONG_PHOTONS = 500


def from_rings(inv_d: FloatArray) -> FloatArray:
    """Return the distance to the nearest simulated ring, in 1/Å."""
    return nearest(inv_d, 1 / np.array(list(RINGS)))[1]


def scaled_table(path: Path) -> Table:
    """Return the observations that dials.scale kept."""
    table = read_reflections(str(path))
    return table.select(~table.get_flags(table.flags.bad_for_scaling, all=False))


def weighted_means(value: FloatArray, variance: FloatArray, group: IntArray) -> FloatArray:
    """Merge the observations of each group."""
    return np.bincount(group, value / variance) / np.bincount(group, 1 / variance)


def onto(inv_d: FloatArray, ratio: FloatArray, good: BoolArray) -> FloatArray:
    """Return the scale and B factor that fit the `good` ratios, as a factor on each reflection."""
    return np.exp(np.polyval(np.polyfit(inv_d[good] ** 2, np.log(ratio[good]), 1), inv_d**2))


def scale(folder: Path, name: str, *options: str) -> str:
    """Scale NAME.refl into NAME_scaled.refl; return the log."""
    files = f"experiments={name}_scaled.expt", f"reflections={name}_scaled.refl"
    outputs = (f"output.{file}" for file in (*files, f"log={name}_scaled.log", "html=None"))
    return run_dials("scale", f"{name}.expt", f"{name}.refl", *options, *outputs, cwd=folder)


class Merged(NamedTuple):
    """Unique reflections, on the scale of the truth."""

    hkl: IntArray
    inv_d: FloatArray
    value: FloatArray
    sigma: FloatArray
    true: FloatArray
    multiplicity: IntArray

    @classmethod
    def read(cls, recipe: Recipe, path: Path, anomalous: bool = False) -> Merged:
        """Merge a scaled table, with Bijvoet mates apart if `anomalous`."""
        table = scaled_table(path)
        hkl, factor = column(table, "miller_index"), column(table, "inverse_scale_factor")
        value, variance = intensities(table, "scale") / np.array([factor, factor**2])
        keys = signed_keys(recipe, hkl) if anomalous else unique_keys(recipe, hkl)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        value, true = (
            weighted_means(v, variance, group) for v in (value, true_intensities(recipe, hkl))
        )
        inv_d = inv_d_of(recipe.cell, hkl[first])
        # Scaling fixes neither the overall scale nor the overall B factor.
        good = (true > np.median(true)) & (value > 0) & (from_rings(inv_d) > 2 * RING_SHELL)
        factor = onto(inv_d, true / value.clip(1e-30), good)
        sigma = factor / np.sqrt(np.bincount(group, 1 / variance))
        return rows_of(
            cls(hkl[first], inv_d, value * factor, sigma, true, np.bincount(group)), true > 0
        )

    def rms_z(self) -> tuple[float, float]:
        """Return that of the weaker half, and that of the strongest quarter."""
        squares = ((self.value - self.true) / self.sigma) ** 2
        weak, strong = np.quantile(self.true, [0.5, 0.75])
        return squares[self.true < weak].mean() ** 0.5, squares[self.true > strong].mean() ** 0.5

    @property
    def on_rings(self) -> BoolArray:
        """Whether each lies near the crest of a ring."""
        return from_rings(self.inv_d) < RING_SHELL

    @property
    def outer_ratio(self) -> float:
        """The mean intensity on the outer rings, over the true one."""
        outer = self.on_rings & (self.inv_d > OUTER_RINGS)
        return float(self.value[outer].sum() / self.true[outer].sum())

    def r_factor(self, rows: BoolArray) -> float:
        """Return Σ|F - F true| / ΣF true."""
        true = np.sqrt(self.true[rows])
        return float(np.abs(np.sqrt(self.value[rows].clip(0)) - true).sum() / true.sum())


class Quality(NamedTuple):
    """Of one merged data set."""

    r_on_rings: float
    r_off_rings: float
    outer_ratio: float  # the mean intensity on the outer rings, over the true one
    anomalous_cc: float  # on the rings, of the differences in amplitude with the true ones

    @classmethod
    def of(cls, recipe: Recipe, path: Path) -> Quality:
        """Score a scaled table."""
        data, apart = Merged.read(recipe, path), Merged.read(recipe, path, anomalous=True)
        keys, mates = (signed_keys(recipe, sign * apart.hkl) for sign in (1, -1))
        _, plus, minus = np.intersect1d(keys, mates, return_indices=True)
        pairs = (plus < minus) & apart.on_rings[plus]
        amplitudes = np.sqrt(np.clip([apart.value, apart.true], 0, None))
        return cls(
            data.r_factor(data.on_rings),
            data.r_factor(from_rings(data.inv_d) > OFF_THE_RINGS),
            data.outer_ratio,
            float(np.corrcoef(amplitudes[:, plus[pairs]] - amplitudes[:, minus[pairs]])[0, 1]),
        )


class Harm(NamedTuple):
    """What ice did to single reflections, against the twin: the worse of summed and fitted."""

    lose_a_fifth: float  # the share of the strong spots on the rings
    moved_off_rings: float  # the share beyond 4σ, of whichever is less sure
    surely_lose_a_fifth: float  # and 4σ

    @classmethod
    def of(cls, path: Path, twin: Path) -> Harm:
        """Compare two integrated tables."""
        tables = summed(path), summed(twin)
        for table in tables:  # their profile models differ, and so their shoeboxes
            table["bbox"] = flex.int6([(int(e),) * 6 for e in table["entering"]])
        icy, clear = in_common(*tables)
        away, found = from_rings(1 / column(clear, "d")), []
        for kind in ("sum", "prf"):
            rows = flagged(icy, f"integrated_{kind}") & flagged(clear, f"integrated_{kind}")
            rows &= column(clear, "partiality") > 0.9
            (now, was), variances = zip(
                intensities(icy, kind), intensities(clear, kind), strict=True
            )
            sigma = np.sqrt(np.abs(variances).max(axis=0))
            strong = rows & (away < RING_SHELL) & (was > STRONG_PHOTONS)
            moved = (np.abs(now - was) > 4 * sigma)[rows & (away > OFF_THE_RINGS)]
            lost = (now < 0.8 * was)[strong]
            found.append(
                [lost.mean(), moved.mean(), np.mean(lost & (was - now > 4 * sigma)[strong])]
            )
        return cls(*np.max(found, axis=0).tolist())
