"""Whole corpora through a module: reading ahead, batching, sharding and resuming."""
