"""Icy sweeps with a known truth, for the demo, the tests and the benchmarks."""

from dials_gmodel.released import forward_moved_modules

forward_moved_modules()
