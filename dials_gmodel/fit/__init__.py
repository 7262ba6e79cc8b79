"""Estimators for one shoebox: the background, and what lies under the peak. Free of DIALS."""
