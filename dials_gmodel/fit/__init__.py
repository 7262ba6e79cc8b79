"""Estimators for one shoebox: the background, and what lies under the peak. Free of DIALS."""

from dials_gmodel.released import forward_moved_modules

forward_moved_modules()
