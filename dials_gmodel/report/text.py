"""Verdicts as text."""

from __future__ import annotations

from collections.abc import Sequence

from dials_gmodel.ice.verdict import Finding, IceSpot, Verdict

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
        inner, outer = 1 / ring.d_max, 1 / ring.d_min
        if pixels := ring.details.get("width_pixels"):  # then the range ends at half its height
            more = (outer - inner) * (0.5 + 1 / pixels)
            inner, outer = inner - more, outer + more
        lines.append(f"spotfinder.filter.resolution_range = {1 / inner:.4f}, {1 / outer:.4f}")
    return "\n".join([*dict.fromkeys(lines), ""])
