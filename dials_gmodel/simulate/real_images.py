"""Change the pixels of real CBF images, to give real data a known answer."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dxtbx import ext, flumpy
from dxtbx.model.experiment_list import ExperimentListFactory

from dials_gmodel.arrays import FloatArray, IntArray
from dials_gmodel.simulate.instrument import BINARY_END, BINARY_START
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.scatter import Scatter


def rewrite_images(expt: Path, folder: Path, change: Callable[[int, IntArray], IntArray]) -> None:
    """Write changed copies of a sweep's miniCBF images, and of its .expt file, to a folder."""
    imageset = ExperimentListFactory.from_json_file(str(expt))[0].imageset
    folder.mkdir(parents=True, exist_ok=True)
    for frame, path in enumerate(map(Path, imageset.paths())):
        counts = change(frame, imageset.get_raw_data(frame)[0].as_numpy_array())
        packed = ext.compress(flumpy.from_numpy(np.ascontiguousarray(counts, np.int32)))
        header = re.sub(rb"Content-MD5:.*\n", b"", path.read_bytes().split(BINARY_START)[0])
        header = re.sub(rb"(X-Binary-Size: )\d+", rb"\g<1>%d" % len(packed), header)
        (folder / path.name).write_bytes(header + BINARY_START + packed + BINARY_END)
    content = json.loads(expt.read_text())
    for entry in content["imageset"]:
        entry["template"] = str(folder.resolve() / Path(entry["template"]).name)
    (folder / expt.name).write_text(json.dumps(content))


def ring_image(experiment: Any, highest: float, recipe: Recipe | None = None) -> FloatArray:
    """Return the simulator's ice rings alone for a real detector, up to `highest` counts."""
    recipe = dataclasses.replace(
        recipe or Recipe(),
        distance_mm=experiment.detector[0].get_distance(),
        wavelength=experiment.beam.get_wavelength(),
        shadows=False,
        flicker=0.0,
    )
    icy, clear = (Scatter(dataclasses.replace(recipe, ice=ice), experiment) for ice in (1.0, 0.0))
    rings = np.maximum(icy.frame(0) - clear.frame(0), 0)
    return np.asarray(rings * (highest / rings.max()))


def add_counts(expected: FloatArray, seed: int = 0) -> Callable[[int, IntArray], IntArray]:
    """Return a `change` that adds Poisson counts to every valid pixel."""
    random = np.random.default_rng(seed)
    return lambda frame, counts: np.where(counts < 0, counts, counts + random.poisson(expected))
