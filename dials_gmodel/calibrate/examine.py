"""The self-check: try a model on a few runs of its frames, and calibrate the fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import BoolArray, FloatArray, Pair, joined
from dials_gmodel.build.controls import CROWDED, are_clear, check_runs, place_controls, place_in_run
from dials_gmodel.build.frames import frame_noise
from dials_gmodel.build.job import Sweep
from dials_gmodel.calibrate import judge
from dials_gmodel.calibrate.calibration import Calibration, FitSettings, Scene
from dials_gmodel.calibrate.census import (
    FEWEST_STRAYS,
    Census,
    count_strays,
    strays_from,
    tile_corners,
    tiles_of,
)
from dials_gmodel.calibrate.cutting import Cut, fill_boxes
from dials_gmodel.calibrate.learn_shapes import learn_shapes
from dials_gmodel.calibrate.probe import PROBES, learn_wilson, prior_of, probe_spots
from dials_gmodel.calibrate.strays import Strays
from dials_gmodel.calibrate.trial import Recovered, Tried, try_controls, try_peaks
from dials_gmodel.calibrate.under_peaks import spare_peaks
from dials_gmodel.fit.boxes import OVERLAPPED, Places
from dials_gmodel.fit.exposure import usual_flux
from dials_gmodel.fit.noise import Noise
from dials_gmodel.model.background import SweepModel
from dials_gmodel.model.spots import Neighbours, Spots, no_spots, on_frames, rough_timing, widened
from dials_gmodel.parallel import each

FEWEST_CONTROLS = 100  # of the model's own; with fewer on these frames, new ones are placed
FEWEST_PROBES = 30  # in a run; with fewer spots, the controls help to learn the prior
PEAK_STRIDE = 4  # one control in so many is also tried with a peak
TUNING = 1200  # boxes, which give a mean to 0.03σ
TAIL_PIXELS = 2.0  # beyond a foreground, where a strong spot still shows


class Examined(NamedTuple):
    """A model with its prior, graininess and check filled in, and the fit that goes with it."""

    model: SweepModel
    calibration: Calibration


class _Samples(NamedTuple):
    """From one run of frames."""

    controls: Cut | None
    probes: Cut | None
    real_probes: int  # the rest are controls, which help where spots are few
    tuning: Cut | None  # further empty boxes on the rings
    census: Census | None


def examine(model: SweepModel, sweep: Sweep, settings: FitSettings | None = None) -> Examined:
    """Check a model against a sweep, or a still, whose frames are numbered as its own."""
    settings = settings or FitSettings()
    under_peak = not settings.plain
    noise = model.noise or sweep.noise or frame_noise(sweep.frames, model.shapes)
    geometry = model.geometry or sweep.geometry
    controls, hidden = _controls(model, sweep)
    samples = _read(model, sweep, controls, noise, settings.min_pixels)
    censuses = [run.census for run in samples if run.census]
    strays, rings = strays_from(model.found_rings, censuses, _may_have_strays(sweep))
    calibration = Calibration(
        geometry,
        noise,
        model.prior,
        settings,
        strays=strays,
        flux=np.array([model.flux, usual_flux(model.flux)]),
    )

    def scenes_of(cuts: list[Cut | None]) -> list[Scene]:
        return each(lambda cut: _scene(model, sweep, cut), filter(None, cuts))

    def trying(scenes: list[Scene]) -> Callable[[Calibration], list[Tried]]:
        predicted = len(sweep.spots) > 0 and sweep.all_predicted
        return lambda tried: each(lambda scene: try_controls(tried, scene, predicted), scenes)

    real = zip(
        scenes_of([r.probes for r in samples]),
        (r.real_probes for r in samples if r.probes),
        strict=True,
    )
    probed = each(lambda run: probe_spots(calibration, *run), real)
    shapes = learn_shapes(
        [run.samples for run in probed if under_peak], strays.in_shells.sum(axis=1).mean()
    )
    calibration = replace(calibration, prior=prior_of(probed), shapes=shapes)
    spots = [run.real for run in probed if run.real]
    scenes = scenes_of([r.controls for r in samples])
    if shapes.spots and spots and (calibration.removes_strays or len(sweep.frames) > 1):
        calibration = replace(calibration, wilson=learn_wilson(calibration, spots))
    if calibration.removes_strays and strays.on_rings.any():
        calibration = judge.centre_search(
            calibration, trying(scenes_of([r.tuning for r in samples]))
        )
    calibration, harm = spare_peaks(calibration, spots, scenes)
    calibration, runs = judge.calibrate(calibration, trying(scenes))

    # With no spots to learn from, the added peaks are round, and nothing is taken from them.
    unlearned = replace(calibration, shapes=shapes._replace(spots=1), strays=Strays())

    def with_peaks(number: int) -> Recovered:
        some = scenes[number].select(np.flatnonzero(runs[number].usable)[::PEAK_STRIDE])
        return try_peaks(
            calibration if shapes.spots else unlearned, some, np.random.default_rng(number)
        )

    peaks = each(with_peaks, [k for k, run in enumerate(runs) if under_peak and run.usable.any()])
    recovered = joined(*peaks) if peaks else None
    check = judge.report(calibration, runs, recovered, hidden, harm if under_peak else None)
    model = replace(model, prior=calibration.prior, found_rings=rings, check=check)
    return Examined(model, calibration)


def _may_have_strays(sweep: Sweep) -> bool:
    """Tell whether to seek strays off the rings. Those of a still have been listed already."""
    if len(sweep.frames) == 1 and sweep.timing is not None:
        return bool(np.isnan(sweep.timing[:, 0]).sum() >= FEWEST_STRAYS)
    return len(sweep.spots) > 0 and sweep.all_predicted


def _scene(model: SweepModel, sweep: Sweep, cut: Cut) -> Scene:
    boxes, places, peaks = cut
    predicted = _predictions(sweep, Places.of(places).frames)[0]
    neighbours = Neighbours.of(predicted).around(boxes, places)
    return Scene(boxes, places, model.render(places, boxes.shape), peaks, neighbours=neighbours)


def _predictions(sweep: Sweep, run: range) -> Pair:
    """Return the predicted spots that touch a run of frames, and their timing."""
    named = Spots.of(sweep.spots)
    timing = rough_timing(sweep.spots) if sweep.timing is None else sweep.timing
    rows = (named.z0 < run.stop) & (named.z1 > run.start) & np.isfinite(timing[:, 0])
    return sweep.spots[rows], timing[rows]


def _runs_of(controls: FloatArray) -> list[range]:
    named = Spots.of(controls)
    return [range(int(z), int(named.z1[named.z0 == z].max())) for z in np.unique(named.z0)]


def _controls(model: SweepModel, sweep: Sweep) -> tuple[FloatArray, bool]:
    """Return controls for these frames and spots, and whether the modeller was blind to them."""
    kept = [no_spots()]
    included = set(sweep.frames.included)
    if model.controls is not None:
        for run in filter(included.issuperset, _runs_of(model.controls)):
            own = on_frames(model.controls, run.start, run.stop)
            kept.append(own[are_clear(own, sweep, run, len(own), CROWDED)])
    if sum(map(len, kept)) >= FEWEST_CONTROLS:
        return np.concatenate(kept), True
    parts = None if model.rings is None else (model.diffuse, model.rings)
    return place_controls(sweep, sweep.geometry, parts), False


def _read(
    model: SweepModel, sweep: Sweep, controls: FloatArray, noise: Noise, min_pixels: int
) -> list[_Samples]:
    runs = _runs_of(controls) or check_runs(sweep.frames.included, sweep.spots)
    geometry = model.geometry or sweep.geometry
    corners = tile_corners(model, geometry, _may_have_strays(sweep))
    frames = sum(map(len, runs))

    def read_run(run: range) -> _Samples:
        present = on_frames(sweep.spots, run.start, run.stop)
        own = on_frames(controls, run.start, run.stop)
        probes, timing = _probes(sweep, run, PROBES // len(runs))
        if (real := len(probes)) < FEWEST_PROBES:
            probes = np.concatenate([probes, own])
            timing = np.concatenate([timing, rough_timing(own)])
        tuning = no_spots()
        tiles = tiles_of(corners, run, frames)
        if model.found_rings and model.rings is not None:
            tuning = place_in_run(sweep, (model.diffuse, model.rings), run, TUNING // len(runs), 1)
        boxes = [
            Cut.around(spots, run, times) if len(spots) else None
            for spots, times in ((own, None), (probes, timing), (tuning, None))
        ]
        for index in run:
            frame = sweep.frames.read(index)
            for cut in filter(None, [*boxes, tiles]):
                fill_boxes(cut.boxes, cut.places, geometry.panels, frame, index)
        for cut in filter(None, boxes):
            Neighbours.of(widened(present)).mark(cut.boxes, cut.places, min_pixels)
        census = tiles and count_strays(
            model, geometry, tiles, _mark_spots(tiles, sweep, run), noise
        )
        return _Samples(boxes[0], boxes[1], real, boxes[2], census)

    return each(read_run, runs)


def _mark_spots(tiles: Cut, sweep: Sweep, run: range) -> BoolArray:
    """Mark the predicted spots. Return which pixels are clear of their tails too."""
    spots = on_frames(sweep.spots, run.start - 1, run.stop + 1)
    if len(sweep.frames) == 1:  # a still lists its strays as well
        spots = _predictions(sweep, run)[0]
    wide = Spots.of(widened(spots, TAIL_PIXELS))
    boxes = tiles.boxes
    tails = boxes._replace(mask=boxes.mask.copy())
    Neighbours.of(wide._replace(z0=wide.z0 - 1, z1=wide.z1 + 1).table()).mark(
        tails, tiles.places, 0
    )
    Neighbours.of(widened(spots)).mark(boxes, tiles.places, 0)
    return (tails.mask & OVERLAPPED) == 0


def _probes(sweep: Sweep, run: range, most: int) -> Pair:
    """Return spots whose rocking curves peak within a sigma of a run, and their timing."""
    spots, timing = _predictions(sweep, run)
    if not len(spots):
        spots = on_frames(sweep.spots, run.start, run.stop)
        timing = rough_timing(spots)
    rows = np.flatnonzero(
        np.abs(timing[:, 0] - (run.start + run.stop) / 2) <= len(run) / 2 + timing[:, 1]
    )
    rows = rows[np.linspace(0, rows.size - 1, min(most, rows.size)).astype(int)]
    return spots[rows], timing[rows]
