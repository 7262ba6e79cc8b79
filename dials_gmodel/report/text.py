"""Verdicts and the self-check as text."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from dials_gmodel.fit.noise import Noise
from dials_gmodel.ice.in_images import NARROWEST_OTHER_D
from dials_gmodel.ice.verdict import Finding, IceSpot, Verdict
from dials_gmodel.model.background import SweepModel

PLACES = {"on_rings": "on rings", "off_rings": "off rings"}
WORTH_SAYING = 1.05  # a factor on the sigmas

# The heading and the format of each detail that a finding may have.
DETAILS = {
    "width_pixels": ("Width (px)", "{:.1f}"),
    "height": ("Height", "{:.2f}"),
    "texture": ("Varies around", "{:.0%}"),
    "growth": ("Growth", "×{:.1f}"),
    "grain_share": ("In grains", "{:.0%}"),
    "speckle": ("Fine grain (σ)", "{:.1f}"),
    "spots": ("Ice spots", "{:.0f}"),
    "bias": ("Bias / <I>", "{:+.2f}"),
    "icefinder": ("Icefinder", "{:.1f}"),
    "completeness": ("Present", "{:.0%}"),
}
MOST_SPOTS = 40  # that are listed; the JSON file has them all
STATUS = {"ice": "ICE", "other": "OTHER RING", "cut": "CUT OUT"}
STATUS |= {"deficit": "DEFICIT", "scatter": "EQUIVALENTS DISAGREE"}


def check_table(check: dict[str, Any]) -> list[list[str]]:
    """Return a row of headings, then a row for each place and background."""
    rows = [["Boxes", "Mean", "Scatter", "rms I/σ", "Beyond 4σ", "Background"]]
    figures = "{mean:+.2f} {scatter:.2f} {rms_i_over_sigma:.2f} {beyond_4_sigma:.1%}"
    for kind, place in PLACES.items():
        for name in ("flat", "gmodel") if check[kind] else ():
            cells = figures.format(**check[kind][name]).split()
            rows.append([str(check[kind]["boxes"]), *cells, f"{name}, {place}"])
    return rows


def check_remarks(check: dict[str, Any]) -> list[str]:
    """Return what the check found beside its table, and what was done about it."""
    lines = []
    for kind, place in PLACES.items():
        if check[kind] and (peaks := check[kind]["added_peaks"]):
            lines.append(
                f"Peaks added to {peaks['boxes']} boxes {place} came back at "
                f"{peaks['recovered']:.1%}, with an rms error of {peaks['rms_z']:.2f}σ."
            )
    lines += _real_spot_remarks(check)
    for kind, place in PLACES.items():
        zones = [zone for zone in check["zones"] if zone["on_rings"] == (kind == "on_rings")]
        if flat := [zone for zone in zones if zone["flat_background"]]:
            lines.append(
                f"The model does worse than a flat background {place} at {_ranges(flat)}, "
                "so that is used there."
            )
        factors = [max(zone["sigma_factor"], zone["fitted_sigma_factor"]) for zone in zones]
        if raised := [z for z, factor in zip(zones, factors, strict=True) if factor > WORTH_SAYING]:
            lines.append(
                f"Sigmas are raised {place} at {_ranges(raised)}, "
                f"by a factor of up to {max(factors):.2f}."
            )
    if unjudged := [d for d in check.get("unjudged_rings", ()) if d < NARROWEST_OTHER_D]:
        rings = ", ".join(f"{d:.2f}" for d in unjudged)
        lines.append(f"Too few boxes lie on the rings at {rings} Å to judge them one by one.")
    if not check["hidden_from_model"]:
        lines.append("These boxes were not hidden from the model, so they may flatter it.")
    return lines + [f"Warning: {warning}" for warning in check["warnings"]]


def _real_spot_remarks(check: dict[str, Any]) -> list[str]:
    if not (found := check.get("real_spots")):
        return []
    lines = [f"Spot shapes were learned from {found['learned_from']} strong spots."]
    if not found["learned_from"]:
        lines = ["The shapes of the spots could not be learned, so nothing is removed."]
    if test := found["under_peaks"]:
        lines.append(
            f"{test['spots']} peaks on rings lost {test['lost']:+.1%} ± {test['error']:.1%} "
            "beyond what empty boxes did."
        )
    return lines


def _ranges(zones: list[dict[str, Any]]) -> str:
    return ", ".join(f"{zone['d_max']:.2f}-{zone['d_min']:.2f}" for zone in zones) + " Å"


def check_lines(check: dict[str, Any]) -> list[str]:
    """Return the whole check, for a log."""
    table = check_table(check)
    return [
        f"Detector, after DIALS' corrections: {Noise(**check['noise'])}.",
        "Self-check on empty boxes, in units of their counting noise. "
        "Ideal: mean 0, scatter 1, rms I/σ 1, none beyond 4σ.",
        *(aligned(table) if len(table) > 1 else []),
        *check_remarks(check),
    ]


def models_json(models: Sequence[SweepModel]) -> dict[str, Any]:
    """Return the contents of the `output.json` of dials.model_background."""
    sweeps = [
        {"check": model.check, "rings": [dataclasses.asdict(ring) for ring in model.found_rings]}
        for model in models
    ]
    return {"version": 1, "sweeps": sweeps}


def check_summary(check: dict[str, Any]) -> str:
    """Return the check of one still: a line, and whatever was done about it."""
    parts = [
        f"{place} {found['gmodel']['mean']:+.2f} ± {found['gmodel']['scatter']:.2f} "
        f"(flat {found['flat']['mean']:+.2f} ± {found['flat']['scatter']:.2f})"
        for kind, place in PLACES.items()
        if (found := check[kind])
    ]
    return "\n ".join([f"gmodel on empty boxes: {', '.join(parts)}", *check_remarks(check)])


def rings_summary(verdict: Verdict, check: dict[str, Any]) -> str:
    """Return a line on the rings of a sweep, and on whether they are grainy."""
    if specks := check.get("specks"):
        return f"Single spots of ice lie at {specks[0]:.2f} Å and the other spacings of ice."
    if not verdict.findings:
        return "No ice rings were found."
    kinds = {"Ice rings": "ice", "Rings that are not ice": "other"}
    parts = []
    for label, kind in kinds.items():
        for texture, grainy in (("grainy", True), ("smooth", False)):
            rings = (f.details for f in verdict.of_kind(kind) if ("speckle" in f.details) == grainy)
            if listed := ", ".join(f"{ring['d']:.2f}" for ring in rings):
                parts.append(f"{label}, {texture}: {listed} Å.")
    return " ".join(parts)


def findings_table(findings: tuple[Finding, ...]) -> list[list[str]]:
    """Return a row of headings, then a row for each finding."""
    keys = [key for key in DETAILS if any(key in finding.details for finding in findings)]
    rows = [["Range (Å)", "Score", *(DETAILS[key][0] for key in keys), "Status"]]
    for finding in findings:
        details = finding.details
        rows.append(
            [
                f"{finding.d_max:.3f}-{finding.d_min:.3f}",
                f"{finding.score:.1f}",
                *(DETAILS[key][1].format(details[key]) if key in details else "" for key in keys),
                "PARTLY EMPTIED"
                if "completeness_nearby" in details
                else STATUS[finding.kind]
                if finding.flagged
                else "",
            ]
        )
    return rows


def aligned(rows: list[list[str]], words: int = -1) -> list[str]:
    """Lay out a table, with its column of `words` to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[words] *= -1
    lines = ([c.rjust(w).ljust(-w) for c, w in zip(row, widths, strict=True)] for row in rows)
    return ["  ".join(line).rstrip() for line in lines]


def verdict_lines(verdict: Verdict) -> list[str]:
    """Return the table of findings, if there are any, and the verdict."""
    table = [*aligned(findings_table(verdict.findings)), ""] if verdict.findings else []
    spots = [*aligned(spots_table(verdict.spots)), ""] if verdict.spots else []
    harm = [verdict.consequence] if verdict.consequence and not verdict.from_images else []
    return [*table, *spots, verdict.headline, *harm, *verdict.remarks]


def spots_table(spots: Sequence[IceSpot]) -> list[list[str]]:
    """Return a row of headings, then a row for each of the strongest ice spots."""
    rows = [
        [f"{s.d:.3f}", f"{s.strength:.0f}", " ".join(map(str, s.hkl))] for s in spots[:MOST_SPOTS]
    ]
    more = [["", "", f"and {len(spots) - MOST_SPOTS} more"]] * (len(spots) > MOST_SPOTS)
    return [["d (Å)", "I / <I>", "Ice spot"], *rows, *more]


def spot_finding_phil(verdicts: Sequence[Verdict]) -> str:
    """Return the parameters that keep dials.find_spots off the rings that were found."""
    lines = ["# For dials.find_spots alone. Integration keeps these shells."]
    for ring in (f for v in verdicts for f in v.rings):
        inner = 1 / ring.d_max
        outer = 1 / ring.d_min
        if pixels := ring.details.get("width_pixels"):  # then the range ends at half its height
            more = (outer - inner) * (0.5 + 1 / pixels)
            inner = inner - more
            outer = outer + more
        lines.append(f"spotfinder.filter.resolution_range = {1 / inner:.4f}, {1 / outer:.4f}")
    return "\n".join([*dict.fromkeys(lines), ""])
