"""Training loops, run by Lightning."""
