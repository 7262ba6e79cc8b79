"""Give each row of a reflection table to its experiment, and refuse a foreign table."""

import numpy as np

from dials_gmodel.arrays import IntArray
from dials_gmodel.errors import InputError
from dials_gmodel.io.columns import column
from dials_gmodel.io.dials_types import Experiments, Table
from dials_gmodel.io.geometry import panel_shapes
from dials_gmodel.io.spots import Observed
from dials_gmodel.io.sweeps import SweepGroup, is_rotation

EDGE_PIXELS = 30  # a prediction may lie a little off its panel


def observed_spots(
    name: str, table: Table, experiments: Experiments, groups: list[SweepGroup]
) -> dict[int, Observed]:
    """Return the spots of a table by experiment number."""
    if len(table) == 0:
        return {}
    integrated = "partiality" in table or "background.mean" in table
    choices = ("xyzcal.px", "xyzobs.px.value") if integrated else ("xyzobs.px.value", "xyzcal.px")
    position = next((key for key in choices if key in table), None)
    if position is None or "panel" not in table:
        raise InputError(f"{name} has no spot positions. Give a table from DIALS, or none.")
    panel = column(table, "panel").astype(int)
    xyz = column(table, position)
    # The boxes of an integrated table hold the background as well as the spot.
    has_boxes = "bbox" in table and not integrated
    bbox = column(table, "bbox") if has_boxes else np.zeros((len(table), 6), int)
    indexed = np.full(len(table), integrated)
    if "miller_index" in table:
        indexed |= column(table, "miller_index").any(axis=1)
    owner = _owners(name, table, experiments, groups, bool(indexed.any()))
    result, on_scan = {}, 0
    owner[~np.isfinite(xyz).all(axis=1)] = -1
    order = np.argsort(owner, kind="stable")
    starts = np.searchsorted(owner[order], np.arange(len(experiments) + 1))
    for member in (member for group in groups for member in group.members):
        rows = order[starts[member.id] : starts[member.id + 1]]
        sizes = np.array(panel_shapes(member.experiment.detector))[:, ::-1]
        if (panel[rows] >= len(sizes)).any() or (
            xyz[rows, :2] > sizes[panel[rows]] + EDGE_PIXELS
        ).any():
            raise _foreign(name, "its spots lie off this detector")
        seen = Observed(panel[rows], xyz[rows], bbox[rows], indexed[rows])
        if len(member.frames) == 1 and not is_rotation(member.experiment):
            # A still's spots are on its image, whatever z they were given.
            seen.xyz[:, 2] = member.first + 0.5
            seen.bbox[seen.bbox.any(axis=1), 4:] = member.first, member.first + 1
        z = seen.xyz[:, 2] - member.first
        on_scan += int(((z >= 0) & (z <= len(member.frames))).sum())
        result[member.id] = seen
    if not on_scan:
        raise _foreign(name, "none of its spots lies on these images")
    return result


def _foreign(name: str, reason: str) -> InputError:
    return InputError(
        f"{name} belongs to other experiments: {reason}.\n"
        "Give the table that was written with these experiments, or none."
    )


def _owners(
    name: str, table: Table, experiments: Experiments, groups: list[SweepGroup], is_indexed: bool
) -> IntArray:
    """Return the number of each row's experiment, or -1."""
    ids = column(table, "id", 0)
    ours = {e.identifier: i for i, e in enumerate(experiments) if e.identifier}
    theirs = dict(table.experiment_identifiers())
    # The experiments of dials.import: one for each sweep, and one for each still.
    leaders = []
    for group in groups:
        firsts = {int(member.frames[0]): member.id for member in reversed(group.members)}
        leaders += sorted(firsts.values())
    if ours.keys() & theirs.values():
        numbers = {key: ours.get(identifier, -1) for key, identifier in theirs.items()}
    elif is_indexed and ours and theirs:
        raise _foreign(name, "their identifiers differ")
    else:
        # Indexing gives new identifiers, so strong.refl can only be matched by position.
        numbers = dict(enumerate(range(len(experiments)) if is_indexed else leaders))
        if ids.max() >= len(numbers):
            if len(experiments) <= ids.max():
                raise _foreign(name, f"it refers to {ids.max() + 1} of them")
            numbers = dict(enumerate(range(len(experiments))))
    keys, inverse = np.unique(ids, return_inverse=True)
    owner = np.array([numbers.get(key, -1) for key in keys.tolist()])[inverse]
    imageset = column(table, "imageset_id", 0)
    unindexed = (ids < 0) & (imageset >= 0) & (imageset < len(leaders))
    owner[unindexed] = np.array(leaders)[imageset[unindexed]]
    return owner
