"""Background modelling for DIALS, for diffraction data with or without ice rings.

Every DIALS command imports this module, so it must stay free of imports.
"""

__version__ = "0.3.1"
__path__.append(__path__[0] + "/released/top")
