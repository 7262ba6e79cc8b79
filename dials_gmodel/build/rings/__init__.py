"""Where the rings are: their centre, and the radial profile."""
