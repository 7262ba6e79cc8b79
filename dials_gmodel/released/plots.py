"""The plots of the ice report, kind by kind."""

from __future__ import annotations

from collections.abc import Sequence

from dials_gmodel.tools.pages.ice_plots import Plot, all_plots
from dials_gmodel.tools.pages.subject import Subject


def close_ups(subjects: Sequence[Subject]) -> list[list[bytes]]:
    """Draw, for each subject with reflections, each ring that is flagged in any of them."""
    return all_plots(subjects, 1)[1]


def ice_plots(subjects: Sequence[Subject]) -> list[Plot]:
    """Draw every plot that any of the subjects has data for."""
    return all_plots(subjects, 1)[0]
