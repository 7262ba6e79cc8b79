"""What only tests the plugin, for the demo, the tests and the benchmarks."""
