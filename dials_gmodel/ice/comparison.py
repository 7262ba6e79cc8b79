"""Say, ring by ring, whether the second of two data sets is better than the first."""

from typing import NamedTuple

from dials_gmodel.ice.verdict import Finding, Verdict

REAL_CHANGE_SIGMAS = 2.0


class Change(NamedTuple):
    """One ring that was flagged in either data set."""

    d_max: float
    d_min: float
    before: float | None  # the score, or None where the data set has none
    after: float | None
    outcome: str


def compare(before: Verdict, after: Verdict) -> list[Change]:
    """Return the changes, from low resolution to high."""
    changes: list[Change] = []
    flagged = [finding for finding in (*before.findings, *after.findings) if finding.flagged]
    for ring in sorted(flagged, key=lambda finding: finding.kind == "cut"):
        if not any(map(ring.overlaps, changes)):
            old = _counterpart(ring, before)
            new = _counterpart(ring, after)
            scores = (None if f is None or f.kind == "cut" else f.score for f in (old, new))
            changes.append(
                Change(ring.d_max, ring.d_min, next(scores), next(scores), _outcome(old, new))
            )
    return sorted(changes, key=lambda change: -change.d_max)


def _counterpart(ring: Finding, verdict: Verdict) -> Finding | None:
    near = filter(ring.overlaps, verdict.findings)
    return max(
        near, key=lambda f: (f.kind == "cut", f.flagged, f.kind != "scatter", f.score), default=None
    )


def _outcome(old: Finding | None, new: Finding | None) -> str:
    if new is not None and new.kind == "cut":
        return "cut out"
    if old is not None and old.kind == "cut":
        if new is None:
            return "not measured"
        return "restored, with a ring" if new.flagged else "improved: restored"
    if new is not None and new.kind == "deficit":
        return "unchanged" if old is not None and old.kind == "deficit" else "worse: a deficit"
    if old is None or new is None:
        found = old or new
        if found is not None and found.kind == "other":  # sought everywhere, listed only if found
            return "improved: gone" if new is None else "worse: new"
        return "not measured in both"
    if abs(new.score - old.score) < REAL_CHANGE_SIGMAS:
        return "no longer flagged" if not new.flagged else "unchanged"
    if new.score > old.score:
        return "worse"
    if new.flagged:
        return "improved, but still there"
    # A score falls with the noise too. The ring is gone only if most of its bias is.
    before, after = (abs(ring.details.get("bias", ring.score)) for ring in (old, new))
    return "improved: gone" if after < before / 2 else "no longer flagged"


def changes_table(changes: list[Change]) -> list[list[str]]:
    """Return a row of headings, then a row for each ring of a comparison."""
    rows = [["Range (Å)", "Score before", "Score after", "Outcome"]]
    for change in changes:
        scores = [
            "-" if score is None else f"{score:.1f}" for score in (change.before, change.after)
        ]
        rows.append([f"{change.d_max:.3f}-{change.d_min:.3f}", *scores, change.outcome])
    return rows
