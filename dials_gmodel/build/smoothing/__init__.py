"""From noisy sums to the average image and its change through the scan."""
