"""How the tests and benchmarks process the real sweeps. docs/development.md lists the data."""

from __future__ import annotations

from pathlib import Path

from dials_gmodel.host.jobs.commands import run_dials
from dials_gmodel.validation.processing import integrate

CYSTEINE_OPTIONS = ("min_spots.overall=5", "min_spots.per_degree=1", "profile.fitting=False")


def _refine(folder: Path, importing: list[str | Path], *indexing: str) -> None:
    run_dials("import", *importing, cwd=folder)
    run_dials("find_spots", "imported.expt", cwd=folder)
    run_dials("index", "imported.expt", "strong.refl", *indexing, cwd=folder)
    run_dials("refine", "indexed.expt", "indexed.refl", "scan_varying=False", cwd=folder)


def process_insulin(data: Path, folder: Path) -> None:
    """Write the refined files, and stock.expt and stock.refl from DIALS' own glm."""
    images = sorted((data / "insulin").glob("*.cbf"))
    symmetry = "space_group=I213", "unit_cell=78,78,78,90,90,90"
    _refine(folder, [*images, "goniometer.axes=0,-1,0"], *symmetry)
    integrate(folder, "stock", "background.algorithm=stock_glm")


def process_cysteine(data: Path, folder: Path) -> None:
    """Write the refined files, and stock.expt and stock.refl from DIALS' own glm."""
    images = sorted((data / "l_cysteine").glob("*.cbf.gz"))
    symmetry = "space_group=P212121", "unit_cell=5.42,8.13,12.02,90,90,90"
    _refine(folder, [*images], "joint_indexing=True", *symmetry)
    integrate(folder, "stock", "background.algorithm=stock_glm", *CYSTEINE_OPTIONS)
