"""What release 0.1.0 offered and saved. ``make.py``, run under that release, wrote the files."""
