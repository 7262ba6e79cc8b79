"""Constants of release 0.1.1 that the survey no longer has."""

HELD_FRAMES, STRIP_PIXELS = 5, 1 << 15


AUTO_FRAMES_PER_WORKER = 50
