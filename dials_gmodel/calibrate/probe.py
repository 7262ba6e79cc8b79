"""Try the model on the real spots: learn how far local scales stray, and the spots' shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dials_gmodel.arrays import FloatArray
from dials_gmodel.calibrate.calibration import BESIDE_ICE, Calibration, Scene, sites_of
from dials_gmodel.calibrate.spot_samples import Samples
from dials_gmodel.calibrate.strays import near_ice
from dials_gmodel.fit.boxes import OVERLAPPED
from dials_gmodel.fit.exposure import FLICKER
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.prior import learn_prior, vague_prior
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.fit.wilson import Wilson
from dials_gmodel.model.background import ON_A_CREST
from dials_gmodel.parallel import each

PROBES = 3000  # boxes, of which the strong ones fill five tables
PER_FRAME = 600  # at most are studied further, or a still would take longer to learn than to fit
LEARNED_SIGMAS = 5.0  # of a spot whose shape is learned


class Probed(NamedTuple):
    """What the real spots of one run of frames showed."""

    evidence: FloatArray  # for `learn_prior`
    samples: Samples  # for `learn_shapes`
    real: Scene | None  # the boxes that hold a real spot, evenly exposed


def probe_spots(calibration: Calibration, scene: Scene, spots: int) -> Probed:
    """Fit the smooth background in some boxes, and sort the first so many, which hold real spots.

    The boxes sit on the spots, because that is where real images stray from a smooth
    model: diffuse scatter gathers around the Bragg peaks.
    """
    assert scene.peaks is not None
    photons = Photons.of(scene.boxes, calibration.noise)
    placed = calibration.place(scene)
    parts = photons.parts(*scene.parts)
    fit, evidence = scale_to_photons(photons.boxes, parts, vague_prior(), calibration.robustness)
    fitted = fit.follows_model

    sums = peak_sums(photons.boxes, fit.background)
    sigmas = (sums.counts - sums.background) / np.sqrt(np.abs(sums.counts) + 1)
    real = (np.arange(sigmas.size) < spots) & (calibration.shortfall(scene) < FLICKER)
    sigmas *= real & (sums.background > 0)
    ice = parts[1] * np.repeat(
        calibration.strays.with_grains(placed.inv_d), np.diff(scene.boxes.start)
    )
    hidden = (ice > ON_A_CREST * parts[0]) * np.uint8(OVERLAPPED)
    clear = photons.boxes._replace(mask=photons.boxes.mask | hidden)
    strong, rows = (
        np.flatnonzero(kind)[:: kind.sum() // (PER_FRAME * scene.boxes.shape[:, 0].max()) + 1]
        for kind in (sigmas > LEARNED_SIGMAS, real & fitted)
    )
    sites = sites_of(scene, placed)
    # Within a run, a box's frames say where it was cut, and not how the spots change.
    sites = sites._replace(frame=np.full(sigmas.size, (sites.frame.min() + sites.frame.max()) / 2))
    return Probed(
        evidence[fitted],
        Samples.of(clear, fit.background, scene.peaks, sites, strong),
        scene.select(rows) if rows.size else None,
    )


def prior_of(probed: Sequence[Probed]) -> FloatArray:
    """Return the prior for the scale factors."""
    return learn_prior(np.concatenate([np.empty((0, 5)), *(run.evidence for run in probed)]))


def learn_wilson(calibration: Calibration, scenes: Sequence[Scene]) -> Wilson:
    """Learn how strong the reflections are, from real spots that lie clear of ice."""
    specks = calibration.strays.specks.any() and not calibration.strays.grainy.any()

    def of_run(scene: Scene) -> FloatArray:
        placed = calibration.place(scene)
        icy = placed.on_ring | near_ice(calibration.geometry, placed.radius, BESIDE_ICE) & specks
        if not (rows := np.flatnonzero(~icy)).size:
            return np.empty((4, 0))
        peaks = calibration.fit(scene := scene.select(rows)).peaks
        assert peaks and scene.peaks  # noqa: PT018
        gain = calibration.noise.gain
        columns = placed.inv_d[rows], peaks.value / gain, peaks.variance / gain**2
        return np.array([*columns, scene.peaks.sigma_z])[:, peaks.fraction > 1 / 2]

    return Wilson.learn(*np.hstack(each(of_run, scenes)))
