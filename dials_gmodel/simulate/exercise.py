"""A small job that calls every compiled loop, with each type that the commands give it."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.build.frames import Frame, HeldFrames
from dials_gmodel.build.job import Settings, Sweep
from dials_gmodel.build.still import SetUp, build_still
from dials_gmodel.build.sweep import build_model
from dials_gmodel.calibrate.cutting import Cut, fill_boxes
from dials_gmodel.calibrate.examine import examine
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons
from dials_gmodel.io.images import bitshuffle
from dials_gmodel.io.images.cbf import decode
from dials_gmodel.io.images.direct import correct
from dials_gmodel.io.images.nxmx import apply_marks
from dials_gmodel.io.model_file import load_models, save_models
from dials_gmodel.io.shoeboxes import mark_box
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.geometry import NODE_SPACING, Geometry, node_shape
from dials_gmodel.model.spots import Neighbours, Spots
from dials_gmodel.report.pictures import TITLES, panel_sums

SIDE, DISTANCE, RING_RADIUS, LEVEL, RING_HEIGHT = 256, 220.0, 70.0, 4.0, 20.0


def _ring() -> tuple[FloatArray, list[Sweep]]:
    """Return the true background, and its sweep as int32 and as float32."""
    y, x = np.indices(node_shape((SIDE, SIDE))) * NODE_SPACING + 0.5 - SIDE / 2
    rays = np.stack([x, y, np.full(x.shape, DISTANCE)], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    geometry = Geometry.from_directions([(SIDE, SIDE)], [rays], 1.0)
    radius = np.hypot(*(np.indices((SIDE, SIDE)) + 0.5 - SIDE / 2))
    truth = LEVEL + RING_HEIGHT * np.exp(-((radius - RING_RADIUS) ** 2) / 4)
    random = np.random.default_rng(0)
    images = random.poisson(truth, (6, SIDE, SIDE))
    x, y = random.uniform(0, SIDE, (2, 60))
    images[:2, y.astype(int), x.astype(int)] += 300
    spots = Spots(0, x, y, 0, 2, 0.1, 0, 0.1).table()
    usable = np.ones(SIDE * SIDE, np.uint8)
    kinds = (
        HeldFrames([Frame(image.astype(kind).ravel(), usable) for image in images])
        for kind in (np.int32, np.float32)
    )
    return truth, [Sweep(frames, geometry, spots, all_predicted=False) for frames in kinds]


def exercise_the_fit() -> None:
    """Do the part that `exercise` comes to last, so that another process can compile it."""
    truth, (sweep, _) = _ring()
    examine(SweepModel(((SIDE, SIDE),), truth.astype(np.float32).ravel()), sweep)


def exercise() -> float:
    """Model a ring in every way. Return the worst mean relative error, which should be small."""
    truth, sweeps = _ring()
    geometry = sweeps[0].geometry
    spots = sweeps[0].spots
    unchecked = []
    still = Spots.of(spots)._replace(z1=1).table()
    with tempfile.TemporaryDirectory() as folder:
        for sweep, published in ((sweeps[0], False), (sweeps[1], False), (sweeps[0], True)):
            built = build_model(sweep, Settings(published), diagnostics=True)
            for kind in TITLES:
                panel_sums(built, kind, 2)
            shot = build_still(SetUp(geometry), sweep.frames.read(0), still)
            unchecked += [(built.model, sweep), shot]
        models = [examine(*both).model for both in unchecked]
        save_models(path := Path(folder, "model"), models[:1])
        models += load_models(path)
    decode(np.frombuffer(b"\0", np.int8), 1)
    correct(np.zeros(1, np.int32), np.ones((1, 5)))
    apply_marks(np.zeros(1, np.int32), np.int32(255))
    with contextlib.suppress(OSError):  # there is no liblz4
        bitshuffle.unpack(bitshuffle.HEADER.pack(8, 8), 8, 1)
    cut = Cut.around(spots, range(2))
    fill_boxes(cut.boxes, cut.places, geometry.panels, sweep.frames.read(0), 0)
    for bits in (np.int32, np.uint8):  # by the version of DIALS
        mark_box(np.zeros((1, 1, 1), bits), np.ones(7), np.ones(6))
    Neighbours.of(spots).mark(cut.boxes, cut.places, 10)
    Photons.of(cut.boxes._replace(counts=cut.boxes.counts - 9), Noise())
    return max(float(np.abs(model.frame(0) / truth - 1).mean()) for model in models)
