"""Modules that were at the top of the package, whose path includes this folder."""
