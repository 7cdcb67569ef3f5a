"""Sums over the counts of a fitted law, on the host and with the program that fitted it."""
