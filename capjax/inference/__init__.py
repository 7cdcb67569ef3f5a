"""Covariances, intervals, tests, and the result and summary that every model shares."""
