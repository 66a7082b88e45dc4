"""The fused operations. Each has a tensor definition, which is its oracle and its fallback."""
