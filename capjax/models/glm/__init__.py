"""The front end for generalized linear models."""
