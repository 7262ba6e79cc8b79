"""Verdicts as text."""

from __future__ import annotations

from dials_gmodel.ice.comparison import Change
from dials_gmodel.ice.verdict import Finding, Verdict

# The heading and the format of each detail that a finding may have.
DETAILS = {
    "width_pixels": ("Width (px)", "{:.1f}"),
    "height": ("Height", "{:.2f}"),
    "texture": ("Texture", "{:.0%}"),
    "growth": ("Growth", "×{:.1f}"),
    "grain_share": ("In grains", "{:.0%}"),
    "speckle": ("Speckle", "{:.1f}"),
    "bias": ("Bias / <I>", "{:+.2f}"),
    "icefinder": ("Icefinder", "{:.1f}"),
    "completeness": ("Present", "{:.0%}"),
}
STATUS = {"ice": "ICE", "other": "OTHER RING", "cut": "CUT OUT"}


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
                STATUS[finding.kind] if finding.flagged else "",
            ]
        )
    return rows


def aligned(rows: list[list[str]]) -> list[str]:
    """Lay out a table, with its last column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([*(c.rjust(w) for c, w in zip(row[:-1], widths, strict=False)), row[-1]]).rstrip()
        for row in rows
    ]


def verdict_lines(verdict: Verdict) -> list[str]:
    """Return the table of findings, if there are any, and the verdict."""
    table = [*aligned(findings_table(verdict.findings)), ""] if verdict.findings else []
    return [*table, verdict.headline, *verdict.remarks]


def changes_table(changes: list[Change]) -> list[list[str]]:
    """Return a row of headings, then a row for each ring of a comparison."""
    rows = [["Range (Å)", "Score before", "Score after", "Outcome"]]
    for change in changes:
        scores = [
            "-" if score is None else f"{score:.1f}" for score in (change.before, change.after)
        ]
        rows.append([f"{change.d_max:.3f}-{change.d_min:.3f}", *scores, change.outcome])
    return rows
