"""Change the pixels of real CBF images, to give real data a known answer."""

from __future__ import annotations

import dataclasses
import functools
import gzip
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dxtbx import ext, flumpy
from dxtbx.model.experiment_list import ExperimentListFactory

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiment, Table
from dials_gmodel.io.geometry import directions
from dials_gmodel.simulate.grains import Grains
from dials_gmodel.simulate.instrument import BINARY_END, BINARY_START
from dials_gmodel.simulate.recipe import Recipe
from dials_gmodel.simulate.scatter import RINGS, Scatter


def with_pixels(cbf: bytes, counts: IntArray) -> bytes:
    """Return a miniCBF file with other pixels."""
    packed = ext.compress(flumpy.from_numpy(np.ascontiguousarray(counts, np.int32)))
    header = re.sub(rb"Content-MD5:.*\n", b"", cbf.split(BINARY_START)[0])
    header = re.sub(rb"(X-Binary-Size: )\d+", rb"\g<1>%d" % len(packed), header)
    return header + BINARY_START + packed + BINARY_END


def rewrite_images(expt: Path, folder: Path, change: Callable[[int, IntArray], IntArray]) -> None:
    """Write changed copies of a sweep's miniCBF or gzipped SMV images, and of its .expt file."""
    imageset = ExperimentListFactory.from_json_file(str(expt))[0].imageset
    folder.mkdir(parents=True, exist_ok=True)
    for frame, path in enumerate(map(Path, imageset.paths())):
        counts = change(frame, imageset.get_raw_data(frame)[0].as_numpy_array())
        if path.suffix == ".gz":
            header = gzip.decompress(path.read_bytes())[: -2 * counts.size]
            content = gzip.compress(header + counts.astype("<u2").tobytes(), compresslevel=1)
        else:
            content = with_pixels(path.read_bytes(), counts)
        (folder / path.name).write_bytes(content)
    described = json.loads(expt.read_text())
    for entry in described["imageset"]:
        entry["template"] = str(folder.resolve() / Path(entry["template"]).name)
    (folder / expt.name).write_text(json.dumps(described))


def ring_image(experiment: Experiment, highest: float) -> FloatArray:
    """Return the simulator's ice rings alone for a real detector, up to `highest` counts."""
    recipe = Recipe(
        distance_mm=experiment.detector[0].get_distance(),
        wavelength=experiment.beam.get_wavelength(),
        shadows=False,
        flicker=0.0,
    )
    icy, clear = (Scatter(dataclasses.replace(recipe, ice=ice), experiment) for ice in (1.0, 0.0))
    rings = np.maximum(icy.frame(0) - clear.frame(0), 0)
    return rings * (highest / rings.max())


def with_added_rings(
    expt: Path, folder: Path, highest: float = 50, uniform: bool = False
) -> Callable[[Any], BoolArray]:
    """Write a copy of a sweep with Poisson rings added.

    Returns a function that tells which reflections of a table have a ring in their shoebox.
    """
    rings = (uniform_rings if uniform else ring_image)(
        ExperimentListFactory.from_json_file(str(expt))[0], highest
    )
    random = np.random.default_rng(0)
    rewrite_images(expt, folder, lambda _, counts: counts + (counts >= 0) * random.poisson(rings))
    return functools.partial(_near_ring, rings, highest)


def uniform_rings(experiment: Experiment, highest: float, width_inv_d: float = 0.006) -> FloatArray:
    """Return rings that are the same all round, and Gaussian in 1/d with that full width."""
    panel, beam = experiment.detector[0], experiment.beam
    y, x = np.indices(panel.get_image_size()[::-1]) + 0.5
    inv_d = (
        np.linalg.norm(directions(panel, x, y) - beam.get_unit_s0(), axis=-1)
        / beam.get_wavelength()
    )
    rings = sum(
        height * 0.5 ** (2 * (inv_d - 1 / d) / width_inv_d) ** 2 for d, height in RINGS.items()
    )
    return np.asarray(highest * rings)


def redeclare(expt: Path, factor: float = 1, offset: float = 0, **panel: float) -> None:
    """Set a panel's `gain` or `pedestal` in a file, for images that were scaled and shifted."""
    content = json.loads(expt.read_text())
    for entry in content["detector"][0]["panels"]:
        entry["trusted_range"][1] = entry["trusted_range"][1] * factor + offset
        entry |= panel
    expt.write_text(json.dumps(content))


def with_added_grains(
    expt: Path, folder: Path, highest: float = 50, per_frame: float = 400
) -> Callable[[Any], BoolArray]:
    """Do as `with_added_rings`, with half of the rings' photons in grains."""
    experiment = ExperimentListFactory.from_json_file(str(expt))[0]
    rings = uniform_rings(experiment, highest)
    recipe = Recipe(
        frames=len(experiment.imageset),
        step_deg=experiment.scan.get_oscillation()[1],
        grain_share=0.5,
        grains_per_frame=per_frame,
    )
    beam = experiment.detector[0].get_beam_centre_px(experiment.beam.get_s0())
    grains, random = (
        Grains(recipe, lambda _: rings * (rings > 0.01), beam),
        np.random.default_rng(0),
    )

    def change(frame: int, counts: IntArray) -> IntArray:
        image = (rings / 2).astype(np.float32)
        grains.add_to(image, frame)
        return counts + (counts >= 0) * random.poisson(image)

    rewrite_images(expt, folder, change)
    return functools.partial(_near_ring, rings, highest)


def _near_ring(rings: FloatArray, highest: float, table: Table) -> BoolArray:
    boxes = column(table, "bbox").clip(0)
    peaks = [rings[y0:y1, x0:x1].max(initial=0) for x0, x1, y0, y1, _, _ in boxes]
    return np.array(peaks) > 0.1 * highest
