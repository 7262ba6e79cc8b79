"""Ring tables, scores and intensity statistics. Free of DIALS."""
