"""What each release offered and saved. ``make.py``, run under that release, wrote its folder.

Release 0.1.0 is commit a22ef2d, and 0.2.0 is cd856a0.
"""
