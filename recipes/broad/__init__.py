"""The broad data that every packaged network learns from, and scenes mixed from it."""
