"""Other implementations of our jobs, wrapped once for recipes and benchmarks."""
