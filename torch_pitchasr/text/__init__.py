"""Typed text to words, and words to units."""
