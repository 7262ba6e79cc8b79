"""Decide whether the rings seen in images are ice."""

from collections.abc import Sequence

import numpy as np

from dials_gmodel.ice.verdict import Finding, Verdict, ice_form
from dials_gmodel.ice_rings import IceRing, ice_rings, shifted_spacings
from dials_gmodel.model.background import Ring, SweepModel

DETAILS = ("d", "width_pixels", "height", "texture", "growth")
GRAIN_DETAILS = ("grain_share", "speckle", "grain_pixels", "grain_images")
LARGEST_SHIFT = 0.06  # the error of distance or wavelength that is forgiven
UNSHIFTED = 0.006  # the spread of the cell of ice with temperature
ONCE_ESTABLISHED = 0.007  # how near to a spacing of ice a ring must lie, once others prove ice
HUMP_INV_D, HUMP_HEIGHT = 0.009, 0.15  # wider and lower than this is the crest of the solvent ring
LOWEST_HEIGHT = 0.06  # the leavings of unmasked Bragg spots make ripples of a few per cent
LEAST_ARC = 0.15  # of a circle: more than the corners of a detector hold
STRONG = 0.15  # the strength of the ice rings that count as evidence
CERTAIN_SIGMAS = 7.0  # for a ring that no other supports
NARROWEST_OTHER_D = 8.0  # Å; at lower resolution the edge of the beam stop makes false rings


def judge_model(model: SweepModel) -> Verdict:
    """Judge the rings that the modeller found."""
    if model.history is None:
        reason = "a model from stock DIALS has no geometry, so its rings have no spacings"
        return Verdict(False, (), cannot_tell=reason, from_images=True)
    inv_d = model.history.inv_d
    verdict = judge_rings(model.found_rings, (1 / max(inv_d[0], 1e-3), 1 / inv_d[-1]))
    if len(model.history.counts) == 1:  # one block of images cannot show growth
        for finding in verdict.findings:
            del finding.details["growth"]
    return verdict


def judge_rings(rings: Sequence[Ring], d_range: tuple[float, float]) -> Verdict:
    """Match rings to the spacings of ice, allowing for a common error of scale.

    `d_range` holds the largest and smallest spacings on the detector, in Å.
    """
    in_reach = [ring for ring in ice_rings() if d_range[1] < ring.d < d_range[0]]
    if not in_reach:
        reason = f"the images cover {d_range[0]:.2f} to {d_range[1]:.2f} Å, where ice has no ring"
        return Verdict(False, (), cannot_tell=reason, from_images=True)
    rings = [r for r in rings if r.width_inv_d < HUMP_INV_D or r.height > HUMP_HEIGHT]
    rings = [ring for ring in rings if ring.height > LOWEST_HEIGHT]
    shifts = shifted_spacings(in_reach, LARGEST_SHIFT, 0.001)[0].tolist()
    whole = [ring for ring in rings if ring.arc > LEAST_ARC]
    trials = [(shift, _matches(whole, shift)) for shift in shifts]
    credible = [trial for trial in trials if _is_credible(*trial)]
    matches: dict[Ring, IceRing] = {}
    if credible:
        best_shift, matches = max(credible, key=lambda trial: _support(trial[1]))
        matches = _matches(rings, best_shift, ONCE_ESTABLISHED) | matches
    strong = [ring.d / ice.d - 1 for ring, ice in matches.items() if ice.strength > STRONG]
    findings = [
        _finding(ring, "ice" if ring in matches else "other")
        for ring in rings
        if ring in matches
        or (ring in whole and ring.sigmas > CERTAIN_SIGMAS and ring.d < NARROWEST_OTHER_D)
    ]
    seen = [(ice, ring.sigmas) for ring, ice in matches.items()]
    form = ice_form(seen, any(not ring.in_cubic for ring in in_reach))
    shift = float(np.median(strong)) if strong else 0.0
    return Verdict(bool(matches), tuple(findings), form, shift, from_images=True)


def _matches(rings: Sequence[Ring], shift: float, least: float = 0.003) -> dict[Ring, IceRing]:
    matches = {}
    for ring in rings:
        tolerance = min(max(least, 0.25 * ring.width_inv_d * ring.d), 0.008)
        near = [ice for ice in ice_rings() if abs(ring.d / (ice.d * (1 + shift)) - 1) < tolerance]
        if near:
            matches[ring] = max(near, key=lambda ice: ice.strength)
    return matches


def _support(matches: dict[Ring, IceRing]) -> float:
    return sum(ice.strength**0.5 for ice in set(matches.values()))


def _is_credible(shift: float, matches: dict[Ring, IceRing]) -> bool:
    """The further from where they belong, the more rings it takes to rule out chance."""
    strong = {ice: ring for ring, ice in matches.items() if ice.strength > STRONG}
    if abs(shift) > UNSHIFTED:
        return len(strong) >= 3
    lone = abs(shift) < UNSHIFTED / 2 and any(r.sigmas > CERTAIN_SIGMAS for r in strong.values())
    return len(strong) >= 2 or lone


def _finding(ring: Ring, kind: str) -> Finding:
    inner = 1 / ring.d - ring.width_inv_d / 2
    outer = 1 / ring.d + ring.width_inv_d / 2
    names = DETAILS + GRAIN_DETAILS * bool(ring.grain_share or ring.speckle)
    details = {name: getattr(ring, name) for name in names}
    return Finding(1 / inner, 1 / outer, ring.sigmas, True, kind, details)
