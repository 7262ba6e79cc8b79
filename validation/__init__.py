"""Known answers: scoring, real images with something added, and how they are processed."""
