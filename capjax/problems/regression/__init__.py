"""The kernel for linear predictors: derivatives of one unit, then X'u and X'WX."""
