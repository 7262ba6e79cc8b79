"""Read intensities or amplitudes from the usual file formats."""
