"""Background modelling for DIALS, for diffraction data with or without ice rings.

Other programs use `dials_gmodel.api`. docs/architecture.md has the map of the rest.
"""

__version__ = "0.5.0"
