"""What a model is: its geometry, cells, variation and file. Free of DIALS."""

from dials_gmodel.released import forward_moved_modules

forward_moved_modules()
