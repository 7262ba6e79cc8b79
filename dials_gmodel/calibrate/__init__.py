"""Try the finished model on the frames, to learn how far it can be trusted."""
