"""Capture histories: from the layouts that users hold to rows of zeros and ones, and to designs."""
