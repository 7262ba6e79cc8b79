"""DIALS' frames, geometry, spots and shoeboxes, as plain arrays."""

from dials_gmodel.released import forward_moved_modules

forward_moved_modules()
