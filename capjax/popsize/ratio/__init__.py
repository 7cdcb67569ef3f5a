"""Ratio regression: N from the ratios of neighbouring frequencies."""
