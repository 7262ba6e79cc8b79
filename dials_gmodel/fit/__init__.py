"""Estimators of the background of one shoebox. Free of DIALS."""
