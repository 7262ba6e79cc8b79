"""Place control boxes where no reflection lies, so that their true intensity is zero."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dials_gmodel.arrays import BoolArray, FloatArray, IntArray, Pair, unbroken_runs
from dials_gmodel.build.job import Sweep
from dials_gmodel.build.survey.passes import RobustSurvey
from dials_gmodel.compiled import compiled
from dials_gmodel.model.geometry import Geometry, Panel, as_panel
from dials_gmodel.model.spots import (
    Spots,
    as_spot,
    half_widths,
    mask_spots,
    on_frames,
    spot_columns,
    spot_rows,
    widened,
)
from dials_gmodel.parallel import each

CONTROLS = 3600  # twelve zones of 300, in which a variance is known to 8%
MOST_HIDDEN = 0.05  # of a frame, which adds under 3% to the model's noise
MOST_RUNS, LONGEST_RUN, MOST_FRAMES = 8, 12, 48  # these frames are read a second time
ENOUGH_SPOTS, MOST_REREAD, MOST_SPARSE = 3000, 0.4, 4  # likewise: a fraction of the sweep; a factor
ON_RINGS = 0.3  # the fraction of boxes aimed at rings: about that of the peaks on them
THROWS = 60  # for each box: enough to hit a ring that covers 2% of the detector
HIT_HEIGHT = 0.3  # over the diffuse level, as `ON_A_CREST`
TRIES = 15  # for each box: enough where nine tenths of a frame is taken
CROWDED = 0.4  # of a radius, kept clear between a control and a spot
USUAL_RADIUS = 4.0  # pixels, where no spot is known


def check_runs(included: Sequence[int], spots: FloatArray) -> list[range]:
    """Choose runs of frames through the scan, each as long as most shoeboxes."""
    named = Spots.of(spots)
    depth = int(np.quantile(named.z1 - named.z0, 0.7)) if len(spots) else 1
    depth = int(np.clip(depth, 1, min(LONGEST_RUN, max(len(included) // 2, 1))))
    # A sparse pattern needs more frames to show its spots, and a long sweep can spare them.
    sparse = min(ENOUGH_SPOTS / max(len(spots), 1), MOST_REREAD) * len(included) / MOST_FRAMES
    more = min(max(sparse, 1), MOST_SPARSE) if len(spots) else 1
    runs = []
    count = int(more * min(MOST_RUNS, MOST_FRAMES // depth))
    for part in np.array_split(included, min(count, len(included) // depth)):
        stretch = max(unbroken_runs(part), key=len)
        first = int(stretch[max(len(stretch) - depth, 0) // 2])
        runs.append(range(first, first + min(depth, len(stretch))))
    return runs


def hide_controls(survey: RobustSurvey, sweep: Sweep) -> FloatArray:
    """Place the controls, and mask their peaks in the survey as those of real spots are."""
    controls = place_controls(sweep, survey.layout.geometry, (survey.diffuse, survey.rings))
    survey.spots = np.concatenate([survey.spots, widened(controls)])
    return controls


def place_controls(
    sweep: Sweep, geometry: Geometry, parts: Pair | None, number: int = CONTROLS
) -> FloatArray:
    """Return the controls' peaks as spots, each shaped like the real spot nearest to it.

    `parts` holds a diffuse image and one of the rings, at which more boxes are aimed.
    """
    runs = check_runs(sweep.frames.included, sweep.spots)

    sweep = dataclasses.replace(sweep, geometry=geometry)
    wanted = number // len(runs)
    return np.concatenate(each(lambda run: place_in_run(sweep, parts, run, wanted), runs))


def place_in_run(
    sweep: Sweep, parts: Pair | None, run: range, wanted: int, on_rings: float = ON_RINGS
) -> FloatArray:
    """Do as `place_controls` in one run of frames, with that fraction aimed at the rings."""
    geometry = sweep.geometry
    random = np.random.default_rng([1 + int(on_rings), run.start])
    present = on_frames(sweep.spots, run.start, run.stop)
    pixels = random.integers(geometry.size, size=TRIES * wanted)
    if parts is not None:  # each box has its own throws, so a slight change moves few boxes
        aimed = np.flatnonzero(random.uniform(size=pixels.size) < on_rings)
        throws = random.integers(geometry.size, size=(aimed.size, THROWS))
        heights = np.minimum(parts[1][throws] / (parts[0][throws] + 1e-9), HIT_HEIGHT)
        pixels[aimed] = throws[np.arange(aimed.size), heights.argmax(axis=1)]
    trials = _shaped(geometry.panels, pixels, present, run, random)
    area = np.pi * np.median(np.prod(half_widths(widened(trials)), axis=0))
    wanted = min(wanted, int(MOST_HIDDEN * geometry.size / area))
    clear = are_clear(trials, sweep, run, wanted)
    if clear.sum() < wanted / 2:  # in so crowded a pattern, real foregrounds overlap too
        clear = are_clear(trials, sweep, run, wanted, CROWDED)
    return trials[clear]


def _shaped(
    panels: IntArray, pixels: IntArray, spots: FloatArray, run: range, random: np.random.Generator
) -> FloatArray:
    named = Panel(*panels.T)
    panel = np.searchsorted(named.first_pixel, pixels, "right") - 1
    y, x = np.divmod(pixels - named.first_pixel[panel], named.columns[panel])
    x = x + random.uniform(-2, 3, x.size)
    y = y + random.uniform(-2, 3, y.size)
    if not len(spots):
        return Spots(
            panel, x, y, run.start, run.stop, USUAL_RADIUS**-2, 0, USUAL_RADIUS**-2
        ).table()
    real = Spots.of(spots)
    tree = KDTree(np.column_stack([1e4 * real.panel, real.x_px, real.y_px]))
    like = Spots.of(spots[tree.query(np.column_stack([1e4 * panel, x, y]))[1]])
    stop = run.start + np.minimum(like.z1 - like.z0, len(run))
    return like._replace(panel=panel, x_px=x, y_px=y, z0=run.start, z1=stop).table()


def are_clear(
    controls: FloatArray, sweep: Sweep, run: range, most: int, inner: float = 1.0
) -> BoolArray:
    """Choose up to `most` controls that touch no spot of the run, no edge and not each other.

    Only the `inner` fraction of their radii has to be clear.
    """
    controls = controls.copy()
    controls[:, -3:] /= inner**2
    spots = np.concatenate([widened(sweep.spots), sweep.unindexed_spots])
    spots = on_frames(spots, run.start, run.stop)
    spots = Spots.of(spots)._replace(z0=0, z1=1).table()
    free = np.ones(sweep.geometry.size, np.uint8)
    chosen = np.zeros(len(controls), bool)
    mask_spots(free, sweep.geometry.panels, spots, 0)
    _claim(free, sweep.geometry.panels, widened(controls), most, chosen)
    return chosen


@compiled
def _claim(
    free: IntArray, panels: IntArray, controls: FloatArray, most: int, chosen: BoolArray
) -> None:
    for number in range(len(controls)):
        spot = as_spot(controls[number])
        panel = as_panel(panels[spot.panel])
        top, bottom = spot_rows(spot)
        clear = most > 0 and top >= 0 and bottom <= panel.rows
        for claiming in (False, True):
            for row in range(top, bottom if clear else top):
                left, right = spot_columns(spot, row)
                clear &= left >= 0 and right <= panel.columns
                start = panel.first_pixel + row * panel.columns
                for pixel in range(start + left, start + (right if clear else left)):
                    if claiming:
                        free[pixel] = 0
                    else:
                        clear &= free[pixel] != 0
        chosen[number] = clear
        most -= clear
