"""The regression kernel for exponential dispersion families, whose score is linear in y."""
