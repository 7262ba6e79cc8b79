"""The search for ice in intensities and in strong spots. Free of DIALS."""
