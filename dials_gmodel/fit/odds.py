"""Weigh two explanations, so that a result is continuous in the counts."""

from __future__ import annotations

from dials_gmodel.compiled import compiled_lean


@compiled_lean
def ramp(evidence: float, doubtful: float, certain: float) -> float:
    """Return a probability that rises smoothly from 0 to 1 between two values of the evidence."""
    x = min(max((evidence - doubtful) / (certain - doubtful), 0.0), 1.0)
    return x * x * (3 - 2 * x)
