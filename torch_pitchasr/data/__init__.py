"""Corpora, mixing, augmentation and batching."""
