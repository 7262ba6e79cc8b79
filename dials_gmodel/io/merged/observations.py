"""Rows as a file gives them, the choice of columns, and merging."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair
from dials_gmodel.errors import InputError
from dials_gmodel.ice.dataset import Dataset, Measured, index_keys
from dials_gmodel.io.merged.symmetry import Cell, Symmetry, cell_of, inv_d_of

FEWEST_REFLECTIONS = 200
MOST_ROWS = 100_000_000
MOST_POSSIBLE = 40_000_000  # unique reflections that are listed to find missing shells
FINEST_D = 0.2  # Å
UNSCALED = 0.05  # by which sound equivalents differ before scaling


class CutShortError(Exception):
    """The file ends before it should."""


class Choice(NamedTuple):
    """Columns that together give one quantity: a value and its sigma, or an anomalous pair."""

    is_intensity: bool
    pairs: tuple[tuple[str, str | None], ...]

    @property
    def labels(self) -> list[str]:
        """The names of the columns."""
        return [label for pair in self.pairs for label in pair if label]


@dataclasses.dataclass
class Observations:
    """The contents of a file, merged or not."""

    format: str
    hkl: IntArray
    choices: list[Choice]  # best first
    column: Callable[[str], FloatArray]
    cell: Any = None  # its six parameters, or a cell of cctbx
    space_group: Any = None  # of cctbx
    inv_d: FloatArray | None = None  # for want of a cell
    summed_parts: int = 0  # rows whose values were added to another part of their reflection
    by_gmodel: bool = False


def _chosen(path: str, rows: Observations, labels: Sequence[str]) -> list[Choice]:
    """Return the best intensities and the best amplitudes, or those that the user named."""
    if labels:
        wanted = {label.lower() for label in labels}
        named = [c for c in rows.choices if wanted <= {label.lower() for label in c.labels}]
        if named:
            return named[:1]
        on_offer = "; ".join(",".join(choice.labels) for choice in rows.choices) or "none"
        raise InputError(f"{path} has no data named {','.join(labels)}. It offers: {on_offer}.")
    chosen: dict[bool, Choice] = {}
    for choice in rows.choices:
        if choice.is_intensity not in chosen and _usable(*_stacked(rows, choice)).any():
            chosen[choice.is_intensity] = choice
    if not chosen:
        raise InputError(f"{path} has no usable column of measured intensities or amplitudes.")
    return sorted(chosen.values(), reverse=True)


def _stacked(rows: Observations, choice: Choice) -> Pair:
    """Return the values and sigmas as (pair, row). Without sigmas, all have the same weight."""
    values = np.array([rows.column(value) for value, _ in choice.pairs], float)
    if any(sigma is None for _, sigma in choice.pairs):
        return values, np.ones_like(values)
    return values, np.array([rows.column(str(sigma)) for _, sigma in choice.pairs], float)


def _usable(values: FloatArray, sigmas: FloatArray) -> FloatArray:
    return (np.abs(values) < 1e30) & (sigmas > 1e-30) & (sigmas < 1e30)


def _unpacked(keys: IntArray) -> IntArray:
    half = 1 << 19
    shifted = keys + index_keys(np.full(3, 1 << 19))
    return np.column_stack([(shifted >> s) % (1 << 20) - half for s in (40, 20, 0)]).astype("i4")


def merge(path: str, rows: Observations, labels: Sequence[str] = ()) -> Dataset:
    """Choose the columns, drop missing values, and average equivalent reflections.

    Equivalents share their resolution and their true intensity, so unmerged they would
    count as independent evidence many times over.
    """
    if len(rows.hkl) > MOST_ROWS:
        raise InputError(f"{path} has more than the limit of {MOST_ROWS:,} reflections.")
    cell = None if rows.cell is None else cell_of(rows.cell)
    if cell is None and rows.inv_d is None:
        raise InputError(f"{path} has no unit cell. Give one with unit_cell=a,b,c,α,β,γ.")
    choices = _chosen(path, rows, labels) if len(rows.hkl) else []
    symmetry = Symmetry(rows.space_group)
    keys, unique = np.unique(symmetry.keys(rows.hkl), return_inverse=True)
    merged: dict[bool, Measured] = {}
    used = np.zeros(len(unique), bool)
    disagreement = None
    for choice in choices:
        values, sigmas = _stacked(rows, choice)
        usable = _usable(values, sigmas)
        used = used if merged else usable.any(axis=0)
        weights = np.where(usable, sigmas, np.inf) ** -2.0
        weight = np.bincount(unique, weights.sum(axis=0))
        weight[weight == 0] = np.nan
        mean = np.bincount(unique, (weights * np.where(usable, values, 0)).sum(axis=0)) / weight
        known = 1.0 if all(sigma for _, sigma in choice.pairs) else np.nan
        merged[choice.is_intensity] = Measured(mean, known * weight**-0.5)
        if choice.is_intensity and known == len(values) == 1 and keys.size < unique.size:
            good = usable[0]
            disagreement = _disagreement(values[0, good], sigmas[0, good], unique[good], mean)
    hkl = _unpacked(keys)
    epsilon, centric, absent = symmetry.classify(hkl)
    kept = (np.bincount(unique, used) > 0) & (keys != 0) & ~absent
    if kept.sum() < FEWEST_REFLECTIONS:
        raise InputError(
            f"{path} has too few reflections: {kept.sum()} usable unique ones, where at least "
            f"{FEWEST_REFLECTIONS} are needed."
        )
    hkl = hkl[kept]
    if cell is None:
        assert rows.inv_d is not None
        inv_d = (
            np.bincount(unique, np.where(used, rows.inv_d, 0))[kept]
            / np.bincount(unique, used)[kept]
        )
    else:
        inv_d = inv_d_of(cell, hkl)
    if not inv_d.max() < 1 / FINEST_D:
        raise InputError(
            f"{path} has reflections beyond {FINEST_D} Å: its cell or indices are wrong."
        )
    intensity, amplitude = (
        Measured(*(array[kept] for array in merged[kind])) if kind in merged else None
        for kind in (True, False)
    )
    columns = " and ".join(", ".join(choice.labels) for choice in choices)
    return Dataset(
        hkl,
        inv_d,
        intensity,
        amplitude,
        epsilon[kept],
        centric[kept],
        _possible(cell, symmetry, inv_d),
        f"{rows.format}, columns {columns}"
        + ", in P1 for want of a space group" * (not rows.space_group),
        len(used),
        int((~used).sum()) - rows.summed_parts,
        cell,
        symmetry.group.type().hall_symbol(),
        None if disagreement is None else disagreement[kept],
        rows.by_gmodel,
    )


def _disagreement(
    values: FloatArray, sigmas: FloatArray, unique: IntArray, mean: FloatArray
) -> FloatArray:
    squares = (values - mean[unique]) ** 2 / (sigmas**2 + (UNSCALED * mean[unique]) ** 2)
    freedom = np.bincount(unique, minlength=mean.size) - 1.0
    return np.bincount(unique, squares, mean.size) / np.where(freedom > 0, freedom, np.nan)


def _possible(cell: Cell | None, symmetry: Symmetry, inv_d: FloatArray) -> FloatArray | None:
    reach = inv_d.max() * 1.0001
    if cell is None or 4.2 * reach**3 * symmetry.crystal(cell).unit_cell().volume() > MOST_POSSIBLE:
        return None  # so dense that a smooth count is as good
    return symmetry.possible(cell, reach)


def sum_parts(
    values: FloatArray, whole: IntArray, good: BoolArray, is_sigma: bool = False
) -> FloatArray:
    """Add the `good` values that share a number in `whole`. The first gets the sum; others NaN."""
    rows = np.flatnonzero(good)
    result = np.full(len(values), np.nan)
    _, first, inverse = np.unique(whole[rows], return_index=True, return_inverse=True)
    power = 2 if is_sigma else 1
    result[rows[first]] = np.bincount(inverse, values[rows].astype(float) ** power) ** (1 / power)
    return result
