"""The passes over the frames, and their sums."""
