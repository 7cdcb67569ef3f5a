"""Summaries in each markup language, and plots."""
