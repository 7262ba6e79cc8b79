"""DIALS' reflection tables: their spots, shoeboxes, variances and intensities."""
