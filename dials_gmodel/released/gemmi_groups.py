"""The conversion to gemmi that release 0.1.1 had among its readers."""

from __future__ import annotations

from typing import Any


def space_group_of(group: object) -> Any:
    """Convert a cctbx space group, if gemmi knows its setting."""
    import gemmi

    hall = group.type().hall_symbol()  # type: ignore[attr-defined]
    return gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall))
