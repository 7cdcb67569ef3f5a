"""The kernel for a sum of squares, which works on the Jacobian and never forms J'J."""
