"""Frames, geometry, spots, shoeboxes and reflection files, as plain arrays."""
