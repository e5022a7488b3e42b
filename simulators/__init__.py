"""Stand-ins for a plant, and the benchmarks."""
