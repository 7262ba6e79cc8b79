"""Readers of frames: dxtbx, and the quick ways that are checked against it."""
