"""The fit under the peak of release 0.2.1, which knew one profile for the whole detector."""
