"""The self-check: try a model on a few runs of its frames, and calibrate the fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.calibration import Calibration, Scene
from dials_gmodel.modelling.check import graininess, judge
from dials_gmodel.modelling.check.controls import are_clear, check_runs, place_controls
from dials_gmodel.modelling.check.cutting import Cut
from dials_gmodel.modelling.check.probe import PROBES, probe, usual_shade
from dials_gmodel.modelling.check.trial import Recovered, Tried, try_controls, try_peaks
from dials_gmodel.modelling.job import Sweep
from dials_gmodel.modelling.masks import foreground
from dials_gmodel.modelling.masks.foreground import Spots
from dials_gmodel.modelling.survey.detector import frame_noise
from dials_gmodel.threads import each

FEWEST_CONTROLS = 100  # of the model's own; with fewer on these frames, new ones are placed
FEWEST_PROBES = 30  # in a run; with fewer spots, the controls help to learn the prior
PEAK_STRIDE = 4  # one control in so many is also tried with a peak; more cost time


class Examined(NamedTuple):
    """A model with its prior, graininess and check filled in, and the fit that goes with it."""

    model: SweepModel
    calibration: Calibration


class _Samples(NamedTuple):
    """For each run of frames."""

    controls: list[Cut]
    probes: list[Cut]
    sightings: list[graininess.Sighting]


def examine(model: SweepModel, sweep: Sweep, under_peak: bool = True) -> Examined:
    """Check a model against a sweep whose frames are numbered as its own.

    Without `under_peak`, the check is of the fit that leaves peaks as they are.
    """
    noise = model.noise or sweep.noise or frame_noise(sweep.frames, model.shapes)
    geometry = model.variation.geometry if model.variation else sweep.geometry
    controls, hidden = _controls(model, sweep)
    samples = _read(model, sweep, controls, noise)
    prior, profile = probe(model, samples.probes, noise)
    grains, rings = graininess.learn_grains(model.found_rings, samples.sightings)
    shade = usual_shade(model, samples.controls, noise)
    ring_inv_d = np.array([1 / ring.d for ring in rings])
    calibration = Calibration(geometry, noise, prior, profile, grains, ring_inv_d, shade)

    predicted = len(sweep.spots) > 0 and sweep.all_predicted

    def scene(cut: Cut) -> Scene:
        parts = model.render(cut.places, cut.boxes.shape)
        middles = foreground.spot_middles(cut.boxes, cut.places, sweep.spots)
        return Scene(cut.boxes, cut.places, parts, cut.peaks if under_peak else None, middles)

    def tried_with(calibration: Calibration) -> list[Tried]:
        return each(lambda cut: try_controls(calibration, scene(cut), predicted), samples.controls)

    calibration, runs = judge.calibrate(calibration, tried_with)

    def with_peaks(number: int) -> Recovered:
        some = samples.controls[number].select(np.flatnonzero(runs[number].usable)[::PEAK_STRIDE])
        return try_peaks(calibration, scene(some), np.random.default_rng(number))

    peaks = each(with_peaks, [k for k, run in enumerate(runs) if under_peak and run.usable.any()])
    recovered = Recovered(*map(np.concatenate, zip(*peaks, strict=True))) if peaks else None
    check = judge.report(calibration, runs, recovered, hidden)
    model = dataclasses.replace(model, prior=prior, found_rings=rings, check=check)
    return Examined(model, calibration)


def _runs_of(controls: FloatArray) -> list[range]:
    named = Spots.of(controls)
    return [range(int(z), int(named.z1[named.z0 == z].max())) for z in np.unique(named.z0)]


def _controls(model: SweepModel, sweep: Sweep) -> tuple[FloatArray, bool]:
    """Return controls for these frames and spots, and whether the modeller was blind to them."""
    kept, included = [foreground.no_spots()], set(sweep.frames.included)
    if model.controls is not None:
        for run in filter(included.issuperset, _runs_of(model.controls)):
            own = foreground.on_frames(model.controls, run.start, run.stop)
            kept.append(own[are_clear(own, sweep, run, len(own))])
    if sum(map(len, kept)) >= FEWEST_CONTROLS:
        return np.concatenate(kept), True
    parts = None if model.rings is None else (model.diffuse, model.rings)
    return place_controls(sweep, sweep.geometry, parts), False


def _read(model: SweepModel, sweep: Sweep, controls: FloatArray, noise: Noise) -> _Samples:
    runs = _runs_of(controls) or check_runs(sweep.frames.included, sweep.spots)
    geometry = model.variation.geometry if model.variation else sweep.geometry
    corners = graininess.ring_corners(model)

    def read_run(run: range) -> _Samples:
        present = foreground.on_frames(sweep.spots, run.start, run.stop)
        own = foreground.on_frames(controls, run.start, run.stop)
        probes = present[:: len(present) * len(runs) // PROBES + 1]
        probes = probes if len(probes) >= FEWEST_PROBES else np.concatenate([probes, own])
        boxes = [[Cut.around(spots, run)] if len(spots) else [] for spots in (own, probes)]
        tiles = [graininess.ring_tiles(corners, run, sum(map(len, runs)))] if len(corners) else []
        for index in run:
            frame = sweep.frames.read(index)
            for cut in (*boxes[0], *boxes[1], *tiles):
                cut.fill(frame, index, geometry.panels)
        for least, cuts in ((10, boxes[0] + boxes[1]), (0, tiles)):
            for cut in cuts:
                foreground.mark_neighbours(
                    cut.boxes, cut.places, foreground.widened(present), least
                )
        return _Samples(
            boxes[0],
            boxes[1],
            [graininess.sight_grains(model, geometry, cut, noise) for cut in tiles],
        )

    found = each(read_run, runs)
    return _Samples._make([item for run in found for item in run[k]] for k in range(3))
