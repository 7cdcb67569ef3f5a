"""Plots in matplotlib, which is imported on first use."""
