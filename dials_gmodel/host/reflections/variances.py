"""Put our variances in place of DIALS', which assume photons and a flat background.

What the background fit knows travels to DIALS' later steps in columns that those remove.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np
from dials.array_family import flex

from dials_gmodel.host.reflections.columns import column, intensities
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.dials_types import Table

SUMMED = ("dials_gmodel.background_variance", "dials_gmodel.gain")
FITTED = ("dials_gmodel.fitted_variance", "dials_gmodel.fitted_gain", "dials_gmodel.floor")
SHORTFALL = "background.shortfall"  # see `exposure.shortfall`; it stays in the table


def pass_on(reflections: Table, columns: Mapping[str, FloatArray]) -> None:
    """Add columns of numbers to a table."""
    for name, values in columns.items():
        reflections[name] = flex.double(np.ascontiguousarray(values, float))


def take(reflections: Table, names: tuple[str, ...]) -> list[FloatArray]:
    """Remove those of these columns that the table has, and return them."""
    found = {name: column(reflections, name).copy() for name in names if name in reflections}
    for name in found:
        del reflections[name]
    return list(found.values())


def correct_summation(reflections: Table) -> None:
    """Call this after DIALS' summation."""
    if not (found := take(reflections, SUMMED)):
        return
    background, gain = found
    summed = background + gain * abs(column(reflections, "intensity.sum.value"))
    for name, ours in (("background.sum.variance", background), ("intensity.sum.variance", summed)):
        pass_on(reflections, {name: np.where(np.isnan(ours), column(reflections, name), ours)})
    _widen(reflections, "sum", gain)


def widened(
    reflections: Table, value: FloatArray, variance: FloatArray, gain: FloatArray
) -> FloatArray:
    """Add to each variance the square of what the reflection may lack."""
    lacking = np.nan_to_num(column(reflections, SHORTFALL, 0))
    # With less flux the background's noise is less too, but the spot is no better known.
    more = lacking**2 * (value**2 + (variance + np.nan_to_num(gain, nan=1) ** 2) * (1 + lacking))
    return variance + more * (variance >= 0)


def _widen(reflections: Table, kind: str, gain: FloatArray) -> None:
    variance = widened(reflections, *intensities(reflections, kind), gain)
    pass_on(reflections, {f"intensity.{kind}.variance": variance})


@contextlib.contextmanager
def corrected_profile_fit(reflections: Table) -> Iterator[None]:
    """Put this around DIALS' profile fitting, which takes a pixel's value for its variance."""
    if not (found := take(reflections, FITTED)):
        yield
        return
    variance, gain, floor = found
    shoeboxes = reflections["shoebox"]
    moved = [
        (shoeboxes[row], float(floor[row])) for row in np.flatnonzero(np.nan_to_num(floor)).tolist()
    ]
    kept = [(shoebox.data, shoebox.background) for shoebox, _ in moved]
    for shoebox, by in moved:
        shoebox.data, shoebox.background = shoebox.data - by, shoebox.background - by
    yield
    for (shoebox, _), (data, background) in zip(moved, kept, strict=True):
        shoebox.data, shoebox.background = data, background
    if "intensity.prf.variance" in reflections:
        theirs = column(reflections, "intensity.prf.variance")
        ours = np.where(np.isnan(variance), np.nan_to_num(gain, nan=1) * theirs, variance)
        pass_on(reflections, {"intensity.prf.variance": np.where(theirs < 0, theirs, ours)})
        _widen(reflections, "prf", gain)
