"""Residuals, influence, frequencies, tests of terms, and their plots."""
