"""Measure the three merged data sets on their common reflections."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.compare.decision import decide, lowers_rings
from dials_gmodel.compare.merging import MEASURES, Figure, Unique, compared, figure
from dials_gmodel.compare.pipeline import WAYS, TooLittleError
from dials_gmodel.compare.result import Comparison
from dials_gmodel.compare.tables import scaled_arrays
from dials_gmodel.ice.dataset import Dataset, Measured, index_keys
from dials_gmodel.ice.icefinder import in_ice_ranges
from dials_gmodel.ice.in_intensities import judge_intensities
from dials_gmodel.io.merged.datasets import read_dataset
from dials_gmodel.io.merged.symmetry import Symmetry

Residuals = dict[str, tuple[IntArray, FloatArray]]  # from `against_model`, for each way


def measure(
    folder: Path, d_min: float | None, residuals: Residuals, cross_validated: bool = True
) -> Comparison:
    """Return the comparison of the finished ways in a folder.

    Unless the model is `cross_validated`, it has seen the free set too, and there is only an R.
    """
    data = {way: _within(read_dataset(str(folder / f"{way}_scaled.refl")), d_min) for way in WAYS}
    symmetry = Symmetry(data["stock"].hall_symbol)
    merged = data["stock"]
    keys = symmetry.keys(merged.hkl)  # in rising order
    on_rings = in_ice_ranges(merged.inv_d)
    sets = {
        way: Unique.of(
            scaled_arrays(folder / f"{way}_scaled.refl", symmetry), merged, keys, ~on_rings
        )
        for way in WAYS
    }
    figures = {}
    for place, (ways, chosen) in _places(merged.inv_d).items():
        some = {way: sets[way] for way in ways}
        figures[place] = {name: compared(some, chosen, name) for name in MEASURES}
        figures[place] |= _r_factors(residuals, place, cross_validated) if residuals else {}
    verdicts = {way: judge_intensities(data[way]) for way in WAYS}
    if not any(figures["overall"].values()):
        raise TooLittleError("There is too little to compare: the ways share too few reflections.")
    stock, ours = (
        None if (v := verdicts[way]).cannot_tell else v.ice for way in ("stock", "gmodel")
    )
    icy = lowers_rings(figures["on_rings"]["mean_over_trend"]) or stock
    decision = decide(figures["overall"], icy, ours)
    possible = merged.possible_inv_d
    completeness = {
        place: {
            way: float(_places(data[way].inv_d)[place][1].sum() / max(chosen.sum(), 1))
            for way in WAYS
        }
        for place, (_, chosen) in _places(np.empty(0) if possible is None else possible).items()
        if chosen.any()
    }
    lost = int(np.sum(~np.isin(keys, symmetry.keys(data["cut"].hkl))))
    mtz = folder / ("gmodel.mtz" if decision.better == "gmodel" else "stock.mtz")
    return Comparison(decision, str(mtz), WAYS, figures, completeness, lost, sets, data, verdicts)


def _within(data: Dataset, d_min: float | None) -> Dataset:
    reach = 1 / d_min if d_min else np.inf
    rows = data.inv_d <= reach
    possible = data.possible_inv_d
    columns = {n: getattr(data, n)[rows] for n in ("hkl", "inv_d", "epsilon", "centric")}
    return dataclasses.replace(
        data,
        intensity=Measured._make(column[rows] for column in data.best_intensity()),
        possible_inv_d=None if possible is None else possible[possible <= reach],
        disagreement=None if data.disagreement is None else data.disagreement[rows],
        **columns,
    )


def _places(inv_d: FloatArray) -> dict[str, tuple[list[str], BoolArray]]:
    """Return the ways that have reflections in each place, and which reflections lie there."""
    on_rings = in_ice_ranges(inv_d)
    uncut = ["stock", "gmodel"]
    return {
        "on_rings": (uncut, on_rings),
        "beside": (list(WAYS), ~on_rings),
        "overall": (uncut, np.ones(inv_d.size, bool)),
    }


def _r_factors(residuals: Residuals, place: str, cross_validated: bool) -> dict[str, Figure | None]:
    ways = _places(np.empty(0))[place][0]
    keys = {way: index_keys(residuals[way][0]) for way in ways}
    shared = functools.reduce(np.intersect1d, keys.values())
    rows = {
        way: residuals[way][1][:, np.intersect1d(keys[way], shared, return_indices=True)[1]]
        for way in ways
    }
    _, _, inv_d, free = rows["stock"]
    chosen = _places(inv_d)[place][1]

    def r_factor(way: str, part: IntArray) -> float:
        return float(rows[way][1, part].sum() / rows[way][0, part].sum())

    sets = {"r_work": free == 0, "r_free": free == 1} if cross_validated else {"r": chosen}
    found = {
        name: figure(r_factor, ways, np.flatnonzero(chosen & own)) for name, own in sets.items()
    }
    return dict.fromkeys(("r_work", "r_free", "r")) | found
