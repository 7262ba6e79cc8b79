"""Score what a user takes away, the merged data of dials.scale, against the truth."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
from dials.array_family import flex

from dials_gmodel.host.jobs.commands import run_dials
from dials_gmodel.host.spots import column
from dials_gmodel.reflections.symmetry import Symmetry, group_named, inv_d_of
from dials_gmodel.runtime.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.simulate.bragg import index_keys, true_intensities, unique_keys
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.scatter import RINGS
from dials_gmodel.validation.agreement import in_common, summed

ON_A_RING, OFF_THE_RINGS = 0.004, 0.012  # 1/Å from the nearest
OUTER_RINGS = 1 / 2.3
STRONG_PHOTONS = 500


def from_rings(inv_d: FloatArray) -> FloatArray:
    """Return the distance to the nearest simulated ring, in 1/Å."""
    return np.asarray(np.abs(inv_d[:, None] - 1 / np.array(list(RINGS))).min(axis=1))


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
        table = flex.reflection_table.from_file(str(path))
        table = table.select(~table.get_flags(table.flags.bad_for_scaling, all=False))
        hkl, factor = column(table, "miller_index"), column(table, "inverse_scale_factor")
        weight = factor**2 / column(table, "intensity.scale.variance")
        keys = _signed_keys(recipe, hkl) if anomalous else unique_keys(recipe, hkl)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        total = np.bincount(group, weight)
        value, true = (
            np.bincount(group, weight * values) / total
            for values in (
                column(table, "intensity.scale.value") / factor,
                true_intensities(recipe, hkl),
            )
        )
        inv_d = inv_d_of(recipe.cell, hkl[first])
        # Scaling fixes neither the overall scale nor the overall B factor.
        good = (true > np.median(true)) & (value > 0) & (from_rings(inv_d) > 2 * ON_A_RING)
        line = np.polyfit(inv_d[good] ** 2, np.log(true[good] / value[good]), 1)
        factor = np.exp(np.polyval(line, inv_d**2))
        columns = hkl[first], inv_d, value * factor, factor / np.sqrt(total), true
        return cls._make(values[true > 0] for values in (*columns, np.bincount(group)))

    def rms_z(self) -> tuple[float, float]:
        """Return that of the weaker half, and that of the strongest quarter."""
        squares = ((self.value - self.true) / self.sigma) ** 2
        weak, strong = np.quantile(self.true, [0.5, 0.75])
        return squares[self.true < weak].mean() ** 0.5, squares[self.true > strong].mean() ** 0.5

    def r_factor(self, rows: BoolArray) -> float:
        """Return Σ|F - F true| / ΣF true."""
        true = np.sqrt(self.true[rows])
        return float(np.abs(np.sqrt(self.value[rows].clip(0)) - true).sum() / true.sum())


def _signed_keys(recipe: Recipe, hkl: IntArray) -> IntArray:
    operations = Symmetry(group_named(recipe.space_group)).rotations
    return np.asarray(np.max([index_keys(hkl @ op) for op in operations], axis=0))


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
        away = from_rings(data.inv_d)
        outer = (away < ON_A_RING) & (data.inv_d > OUTER_RINGS)
        keys, mates = (_signed_keys(recipe, sign * apart.hkl) for sign in (1, -1))
        _, plus, minus = np.intersect1d(keys, mates, return_indices=True)
        pairs = (plus < minus) & (from_rings(apart.inv_d[plus]) < ON_A_RING)
        amplitudes = np.sqrt(np.clip([apart.value, apart.true], 0, None))
        return cls(
            data.r_factor(away < ON_A_RING),
            data.r_factor(away > OFF_THE_RINGS),
            float(data.value[outer].sum() / data.true[outer].sum()),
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
            flag = getattr(icy.flags, f"integrated_{kind}")
            rows = (icy.get_flags(flag) & clear.get_flags(flag)).as_numpy_array()
            rows &= column(clear, "partiality") > 0.9
            now, was = (column(table, f"intensity.{kind}.value") for table in (icy, clear))
            variances = [column(table, f"intensity.{kind}.variance") for table in (icy, clear)]
            sigma = np.sqrt(np.abs(variances).max(axis=0))
            strong = rows & (away < ON_A_RING) & (was > STRONG_PHOTONS)
            moved = (np.abs(now - was) > 4 * sigma)[rows & (away > OFF_THE_RINGS)]
            lost = (now < 0.8 * was)[strong]
            found.append(
                [lost.mean(), moved.mean(), np.mean(lost & (was - now > 4 * sigma)[strong])]
            )
        return cls(*np.max(found, axis=0).tolist())
