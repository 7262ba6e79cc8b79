"""What a model is: its geometry, cells and variation. Free of DIALS."""
