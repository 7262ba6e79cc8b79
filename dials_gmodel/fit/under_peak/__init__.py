"""Tell a Bragg peak from what else lies in its box."""
