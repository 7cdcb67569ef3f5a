"""The bootstrap of N and of its strata."""
