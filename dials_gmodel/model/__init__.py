"""What a model is: its geometry, cells, variation and file. Free of DIALS."""
