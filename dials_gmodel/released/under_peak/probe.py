"""The probe that learned one profile."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dials_gmodel.fit.boxes import Outcome
from dials_gmodel.fit.glm import TUNING_CONSTANT, Robustness
from dials_gmodel.fit.noise import Noise
from dials_gmodel.fit.photons import Photons, peak_sums
from dials_gmodel.fit.prior import learn_prior, vague_prior
from dials_gmodel.fit.scale import scale_to_photons
from dials_gmodel.model.background import Ring, SweepModel
from dials_gmodel.modelling.check.cutting import Cut
from dials_gmodel.modelling.check.graininess import GrainCensus, count_grains, grains_from
from dials_gmodel.released.under_peak.profile import MOST_SPOTS, Profile, StrongSpot, learn_profile
from dials_gmodel.runtime.arrays import FloatArray
from dials_gmodel.runtime.threads import each

STRONG_SIGMAS = 7.0  # lower blurs the profile with noise; higher finds no spot in weak data
CLEAR_OF_RINGS = (
    0.3  # of the diffuse counts; higher lets grains into the profile, lower loses spots
)

Sighting, sight_grains = GrainCensus, count_grains


def probe(
    model: SweepModel, cuts: Sequence[Cut], noise: Noise, with_profile: bool = True
) -> tuple[FloatArray, Profile]:
    """Return the prior for the scale factors, and the profile.

    The boxes sit on the spots, because that is where real images stray from a smooth
    model: diffuse scatter gathers around the Bragg peaks.
    """

    def of_run(cut: Cut) -> tuple[FloatArray, list[StrongSpot]]:
        photons = Photons.of(cut.boxes, noise)
        parts = photons.parts(*model.render(cut.places, cut.boxes.shape))
        robustness = Robustness.of(TUNING_CONSTANT, 10, photons.noise)
        fit, found = scale_to_photons(photons.boxes, parts, vague_prior(), robustness)
        fitted = np.isin(fit.outcome, [Outcome.FITTED, Outcome.MODEL_AS_IS])
        chosen = _strong(cut._replace(boxes=photons.boxes), fit.background, parts[1])
        return found[fitted], list(itertools.islice(chosen, with_profile * MOST_SPOTS // len(cuts)))

    runs = each(of_run, cuts)
    evidence = np.concatenate([np.empty((0, 5)), *(run[0] for run in runs)])
    return learn_prior(evidence), learn_profile([spot for run in runs for spot in run[1]])


def _strong(cut: Cut, background: FloatArray, rings: FloatArray) -> Iterator[StrongSpot]:
    sums, ring = peak_sums(cut.boxes, background), peak_sums(cut.boxes, rings).background
    sigmas = (sums.counts - sums.background) / np.sqrt(np.abs(sums.counts) + 1)
    clear = (sums.background > 0) & (ring < CLEAR_OF_RINGS * (sums.background - ring))
    for box in np.argsort(-sigmas * clear)[: np.sum(clear & (sigmas > STRONG_SIGMAS))].tolist():
        if spot := StrongSpot.of(cut.boxes, background, cut.peaks, box):
            yield spot


def learn_grains(rings: Sequence[Ring], sightings: Sequence[GrainCensus]) -> Any:
    """Call `grains_from`."""
    return grains_from(rings, sightings)
