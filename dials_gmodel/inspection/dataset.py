"""One integrated table: its verdict, what was changed in it, and examples of that."""

from __future__ import annotations

import copy
import dataclasses
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np
from dials.array_family import flex
from scipy.spatial import KDTree

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.fit.exposure import FLICKER
from dials_gmodel.inspection.changes import Agreement, Changes
from dials_gmodel.inspection.refit import Refit, refit
from dials_gmodel.io.columns import (
    FRACTION,
    REMOVED,
    SHORTFALL,
    by_gmodel,
    column,
    flagged,
    intensities,
)
from dials_gmodel.io.dials_types import Experiments, Params, Table
from dials_gmodel.io.inputs import read_experiments, read_reflections
from dials_gmodel.io.merged.reading import short_reading_errors
from dials_gmodel.io.sweeps import is_rotation
from dials_gmodel.plugin.gmodel import GModelExtension

PER_GALLERY, MOST_STILLS = 8, 4  # each still takes a model of its own


@dataclasses.dataclass
class Inspected:
    """A table from gmodel, with its experiments."""

    path: Path
    table: Table
    experiments: Experiments
    record: dict[str, Any]  # the verdict's file, if there is one
    galleries: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    refits: dict[int, Refit] = dataclasses.field(default_factory=dict)
    missing: str = ""  # why there are no pictures

    @classmethod
    def read(cls, path: Path, experiments_path: str) -> Inspected:
        """Raise InputError unless gmodel's own fit made the table."""
        table = read_reflections(str(path))
        missing = ""
        if not len(table) or not by_gmodel(table) or REMOVED not in table:
            raise InputError(f"{path} has no column {REMOVED}: gmodel did not fit its peaks.")
        try:
            experiments = read_experiments(experiments_path)
        except InputError as error:
            experiments = read_experiments(experiments_path, with_images=False)
            missing = str(error)
        if (
            not 0 <= column(table, "id").min() <= column(table, "id").max() < len(experiments)
            or None in experiments.crystals()
        ):
            raise InputError(f"{experiments_path} does not hold the experiments of {path}.")
        # A scaled table has another name than the integration that it came from.
        files = [path.with_suffix(".gmodel.json"), *path.parent.glob("*.gmodel.json")]
        record = {}
        if files[0].exists() or (len(files) == 2 and "inverse_scale_factor" in table):
            with short_reading_errors(str(files[-1])):
                record = dict(json.loads(files[not files[0].exists()].read_bytes()))
        return cls(path, table, experiments, record, missing=missing)

    @functools.cached_property
    def changes(self) -> Changes:
        """What was done to each row."""
        return Changes.of(self.table, self.experiments)

    @functools.cached_property
    def agreement(self) -> Agreement:
        """The test against equivalents."""
        return self.changes.against_equivalents()

    @property
    def warns(self) -> bool:
        """Whether the integration warned, or the removal did harm."""
        return self.record.get("status") == "WARNING" or self.agreement.outcome == "harm"

    def lines(self) -> list[str]:
        """Return the verdict, the counts, and the test."""
        changes = self.changes
        left_out = self.record.get("left_out", {})
        mostly = np.sum(
            changes.changed & (changes.removed > column(self.table, "intensity.sum.value"))
        )
        wider = np.sum(column(self.table, SHORTFALL, 0) > FLICKER)
        reasons = ", ".join(f"{count} {reason}" for reason, count in left_out.items())
        return [
            str(self.record.get("verdict", "No verdict file lies beside this table.")),
            f"Of {len(self.table)} observations, {changes.changed.sum()} had strays or neighbours "
            f"removed, and {mostly} of those had more removed than kept. "
            f"{wider} have wider sigmas because they were partly dim, shaded or masked.",
            *[f"Left out: {reasons}."] * bool(reasons),
            self.agreement.sentence,
        ]

    def absent(self) -> FloatArray:
        """Return x, y and z of the predicted reflections of a sweep that were not integrated."""
        found = [np.empty((0, 3))]
        ids = column(self.table, "id")
        kept = flagged(self.table, "integrated")
        for number, experiment in enumerate(self.experiments):
            if is_rotation(experiment) and (rows := (ids == number) & kept).any():
                d = column(self.table, "d")[rows]
                xyz = column(
                    flex.reflection_table.from_predictions(experiment, d.min(), d.max()),
                    "xyzcal.px",
                )
                found.append(xyz[KDTree(column(self.table, "xyzcal.px")[rows]).query(xyz)[0] > 1])
        return np.concatenate(found)

    def choose(self, hkl: tuple[int, ...] | None) -> None:
        """Fill the `galleries`: with one reflection and its equivalents, or with three kinds."""
        changes = self.changes
        ids = column(self.table, "id")
        if hkl:
            same = changes.unique[(column(self.table, "miller_index") == hkl).all(axis=1)]
            rows = np.flatnonzero(np.isin(changes.unique, same))[: 6 * PER_GALLERY]
            self.galleries = (
                {f"Reflection {hkl} and its equivalents": rows.tolist()} if rows.size else {}
            )
            return
        busiest = np.argsort(-np.bincount(ids, changes.removed), kind="stable")[:MOST_STILLS]
        rows = np.flatnonzero(changes.changed & changes.usable & np.isin(ids, busiest))
        # A removal is the more doubtful, the more of the peak's own place it covers.
        doubt = changes.after_sigma / (
            np.abs(changes.after) + changes.before_sigma + changes.removed / 3
        )
        for title, order in (
            ("The largest removals", -changes.removed),
            ("The most doubtful", -doubt * np.log1p(changes.removed)),
            ("A random sample", np.random.default_rng(0).random(ids.size)),
        ):
            chosen, rows = np.split(rows[np.argsort(order[rows])], [PER_GALLERY])
            self.galleries |= {title: chosen.tolist()} if chosen.size else {}

    def fit_again(self, params: Params) -> None:
        """Fill `refits`, or say what is `missing`."""
        rows = np.array([row for rows in self.galleries.values() for row in rows], int)
        if self.missing or not rows.size:
            return
        extension = GModelExtension(copy.deepcopy(params), self.experiments)
        if not extension.scope.model and (model := self.record.get("model")):
            beside = self.path.with_name(Path(model).name)  # the folder may have been moved
            extension.scope.model = str(beside if beside.exists() else model)
        try:
            if is_rotation(self.experiments[0]) and not extension.scope.model:
                raise InputError("The model file is not known. Name it with gmodel.model.")
            self.refits = refit(extension, self.table, rows)
        except InputError as error:
            self.missing = str(error)

    def refitted(self, row: int) -> float:
        """Return the value of a picture, in the units of the table."""
        refit = self.refits[row]
        table = self.table
        return refit.fitted / table[FRACTION][row] if FRACTION in table else refit.summed

    def reproduces(self, row: int) -> bool:
        """Tell whether a refit gives the table's value, to a tenth of its sigma."""
        value, variance = intensities(self.table, "prf" if FRACTION in self.table else "sum")
        return bool((self.refitted(row) - value[row]) ** 2 < variance[row] / 100)
