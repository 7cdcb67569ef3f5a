"""General maximum likelihood, GLMs and nonlinear least squares, on the shared engine."""
