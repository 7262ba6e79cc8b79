"""Have DIALS mask EIGER's marks itself, so that its flags and thresholds count them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from dials_gmodel.host.sweeps import group_sweeps, is_rotation
from dials_gmodel.runtime.dials_types import Experiments

ABOVE_MARKS = -0.5  # right whether or not dxtbx trusts the limit itself


@contextlib.contextmanager
def marks_masked(experiments: Experiments) -> Iterator[None]:
    """Raise the trusted range of each sweep's images above the marks, for a while."""
    before = []
    for group in group_sweeps(experiments):
        frames = group.frames()
        if frames.included and is_rotation(group.experiment) and frames.lowest > -1e30:
            imagesets = (member.experiment.imageset for member in group.members)
            panels = (panel for imageset in imagesets for panel in imageset.get_detector())
            before += [(panel, panel.get_trusted_range()) for panel in panels]
    for panel, (_, highest) in before:
        panel.set_trusted_range((ABOVE_MARKS, highest))
    try:
        yield
    finally:
        for panel, limits in before:
            panel.set_trusted_range(limits)
