"""Grammars, graphs and the decoder, for scores from any model."""
