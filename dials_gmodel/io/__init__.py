"""DIALS' frames, geometry, spots and shoeboxes, as plain arrays."""
