"""How the tests and benchmarks process the real sweeps. docs/development.md lists the data."""

from __future__ import annotations

from pathlib import Path

from dials.util.version import dials_version

from dials_gmodel.simulate.commands import integrate, run_dials

CYSTEINE_OPTIONS = ("min_spots.overall=5", "min_spots.per_degree=1", "profile.fitting=False")
FEW_CANDIDATES = "max_refine=5"  # the default takes a minute to find the same lattice


def _refine(folder: Path, importing: list[str | Path], *indexing: str) -> None:
    run_dials("import", *importing, cwd=folder)
    run_dials("find_spots", "imported.expt", cwd=folder)
    run_dials("index", "imported.expt", "strong.refl", FEW_CANDIDATES, *indexing, cwd=folder)
    run_dials("refine", "indexed.expt", "indexed.refl", "scan_varying=False", cwd=folder)


def process_insulin(data: Path, folder: Path) -> None:
    """Write the refined files, and stock.expt and stock.refl from DIALS' own glm."""
    images = sorted((data / "insulin").glob("*.cbf"))
    symmetry = "space_group=I213", "unit_cell=78,78,78,90,90,90"
    _refine(folder, [*images, "goniometer.axes=0,-1,0"], "indexing.method=fft1d", *symmetry)
    integrate(folder, "stock", "background.algorithm=stock_glm")


def refine_cinchonine(data: Path, folder: Path) -> None:
    """Write the refined files of the electron diffraction sweep."""
    lowest = -1 if dials_version().split()[1].startswith("3.12") else 0
    geometry = "goniometer.axis=0.7933,0.6088,0", "beam.polarization_fraction=0.5"
    panel = "panel.gain=1", f"panel.trusted_range={lowest},4095"
    cross = "untrusted.rectangle=255,261,0,516", "untrusted.rectangle=0,516,255,261"
    symmetry = "space_group=P21", "unit_cell=10.73,7.28,11.11,90,108.06,90"
    fixed = "detector.fix=distance"
    for step in (
        ("import", *sorted((data / "cinchonine").glob("*.img.gz")), *geometry, *panel),
        ("generate_mask", "imported.expt", *cross, "output.experiments=masked.expt"),
        ("find_spots", "masked.expt", "d_max=12", "d_min=0.8", "min_spot_size=6"),
        ("index", "masked.expt", "strong.refl", fixed, *symmetry),
        ("refine", "indexed.expt", "indexed.refl", fixed, "crystal.unit_cell.force_static=True"),
    ):
        run_dials(*map(str, step), cwd=folder)


def process_cysteine(data: Path, folder: Path) -> None:
    """Write the refined files, and stock.expt and stock.refl from DIALS' own glm."""
    images = sorted((data / "l_cysteine").glob("*.cbf.gz"))
    symmetry = "space_group=P212121", "unit_cell=5.42,8.13,12.02,90,90,90"
    _refine(folder, [*images], "joint_indexing=True", *symmetry)
    integrate(folder, "stock", "background.algorithm=stock_glm", *CYSTEINE_OPTIONS)
