"""Package dials_gmodel. DIALS is the host, not a requirement: it is not on PyPI."""

import re
import runpy
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent

setup(
    name="dials_gmodel",
    version=re.findall(r'__version__ = "(.*)"', (HERE / "dials_gmodel/__init__.py").read_text())[0],
    description="Background modelling for DIALS, for diffraction data with ice rings",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.10",
    packages=[*find_packages(include=["dials_gmodel*"]), "dials_gmodel.phil"],
    package_dir={"dials_gmodel.phil": "phil"},
    package_data={"dials_gmodel.phil": ["*.phil"], "dials_gmodel.report.pages": ["*.html"]},
    # No install_requires: up to DIALS 3.23, one that is unmet stops every DIALS command.
    # DIALS has SciPy, Matplotlib, Pillow, Jinja2, tqdm, psutil and threadpoolctl already.
    extras_require={
        "numba": ["numba>=0.59"],
        "test": [
            "numba>=0.59",
            "gemmi",
            "pytest",
            "pytest-xdist",
            "hypothesis",
            "ruff",
            "mypy",
            "wheel",
        ],
    },
    entry_points=runpy.run_path(str(HERE / "dials_gmodel" / "entry_points.py"))["ENTRY_POINTS"],
)
